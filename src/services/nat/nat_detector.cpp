#include "services/nat/nat_detector.hpp"

#include <algorithm>

namespace chordd {
namespace {

using chord::NatFiltering;
using chord::NatMapping;

constexpr std::size_t max_servers = 8;
constexpr std::size_t super_peers_asked = 3;
constexpr Duration first_detection_pause = 2s;
constexpr Duration between_suspicions = 1min;

/// A server on the same LAN sees no NAT, and IPv6 seldom has any.
auto weight_of(const StunAnswer& answer) {
  return std::tuple(answer.source.scope(), answer.mapped.scope(),
                    answer.mapped.family() == AddressFamily::Ipv4);
}

bool timed_out(const Result<StunAnswer>& answer) {
  return !answer && answer.error().code == ErrorCode::TimedOut;
}

}  // namespace

NatDetector::NatDetector(Overlay& overlay)
    : overlay_(overlay),
      env_(overlay.env),
      round_timer_(env_.clock, [this] { begin(); }),
      step_timer_(env_.clock, [this] { advance(); }) {
  if (!env_.settings.nat_detect) return;
  round_timer_.soon();
  env_.traversal.addresses_changed.connect([this] { restart(); });
  const auto more_to_ask = [this] {
    if (!complete_ && !mapping_socket_ && super_peers().size() > super_peers_known_) round_timer_.soon();
  };
  overlay.uplink.changed.connect(more_to_ask);
  overlay.ring.changed.connect(more_to_ask);
  // Broken links are all that a host sees of its router's new address.
  overlay.links.interrupted.connect([this](PeerId) { doubt(); });
  // ICE needs a server that still answers.
  const auto replace_server = [this](const Contact& gone) {
    if (server_ && !mapping_socket_ && std::ranges::count(gone.addresses, *server_) > 0)
      round_timer_.within(first_detection_pause / 4);
  };
  overlay.uplink.lost.connect(replace_server);
  overlay.links.vacated.connect([this, replace_server](PeerId peer) {
    for (const Contact& each : overlay_.uplink.alternatives()) {
      if (each.id == peer) replace_server(each);
    }
  });
}

void NatDetector::doubt() {
  if (env_.settings.nat_detect && !mapping_socket_)
    round_timer_.by(std::max(env_.now(), last_round_ + between_suspicions));
}

chord::NatInfo NatDetector::findings() const {
  if (udp_.value != true) return {.udp = udp_.value};
  return {public_address_.value, mapping_.value, filtering_.value, true, server_->text()};
}

void NatDetector::restart() {
  public_address_ = {};
  mapping_ = {};
  filtering_ = {};
  udp_ = {};
  server_.reset();
  backoff_.reset();
  begin();
}

Duration NatDetector::timeout() const {
  return 1500ms + 4 * overlay_.links.typical_rtt();
}

/// Of each family one address, since this host may have only one.
std::vector<Address> NatDetector::super_peers() const {
  std::vector<Address> addresses;
  std::size_t peers = 0;
  const auto add = [&](const Contact& contact) {
    if (peers == super_peers_asked || !overlay_.links.usable(contact)) return;
    ++peers;
    for (const Address& address : contact.addresses) {
      const auto first = std::ranges::find(contact.addresses, address.family(), &Address::family);
      if (*first == address && address.scope() >= contact.addresses[0].scope()) addresses.push_back(address);
    }
  };
  if (overlay_.uplink.super_peer()) add(*overlay_.uplink.super_peer());
  std::ranges::for_each(overlay_.ring.member() ? overlay_.ring.successors() : overlay_.uplink.alternatives(),
                        add);
  return addresses;
}

void NatDetector::begin() {
  round_timer_.cancel();
  filtering_socket_.reset();
  mapping_socket_.reset();
  answers_.clear();
  asked_ = unanswered_ = 0;
  confirmed_ = true;
  last_round_ = env_.now();
  super_peers_known_ = super_peers().size();
  if (super_peers_known_ > 0 || !env_.settings.stun.empty()) mapping_socket_ = env_.traversal.open_stun();
  if (!mapping_socket_) return finish();
  step_ = Step::SetServers;
  ask(env_.settings.stun);
}

void NatDetector::ask(const std::vector<Address>& servers) {
  unanswered_ = std::min(servers.size(), max_servers);
  asked_ += unanswered_;
  if (unanswered_ == 0) step_timer_.soon();
  for (std::size_t i = 0; i < unanswered_; ++i) {
    mapping_socket_->ask(servers[i], StunChange::None, timeout(),
                         [this, server = servers[i]](const Result<StunAnswer>& answer) {
                           if (--unanswered_ == 0) step_timer_.soon();
                           if (answer) silent_.erase(server.text());
                           if (!answer && step_ == Step::SetServers && silent_.insert(server.text()).second)
                             env_.log.warning("the STUN server {} is of no use: {}; asking the others",
                                              server.text(), answer.error().message);
                           if (!answer) return;
                           if (!answers_.empty() && weight_of(*answer) > weight_of(answers_.front()))
                             answers_.clear();
                           if (answers_.empty() || weight_of(*answer) == weight_of(answers_.front()))
                             answers_.push_back(*answer);
                         });
  }
}

void NatDetector::advance() {
  if (unanswered_ > 0 || !mapping_socket_) return;
  if (step_ == Step::Filtered) {
    confirmed_ = filtering_.offer(filtering_seen()) && confirmed_;
    return finish();
  }
  step_ =
      mapping_seen() != NatMapping::Unknown ? Step::Mapped : static_cast<Step>(static_cast<int>(step_) + 1);
  if (step_ == Step::SuperPeers) return ask(super_peers());
  if (step_ == Step::OtherAddresses) {
    const bool named = !answers_.empty() && answers_.front().other;
    return ask(named ? std::vector{*answers_.front().other} : std::vector<Address>());
  }
  conclude_mapping();
  if (!answers_.empty()) filtering_socket_ = env_.traversal.open_stun();
  if (filtering_socket_) {
    ask_filtering();
  } else {
    finish();
  }
}

NatMapping NatDetector::mapping_seen() const {
  if (answers_.empty()) return NatMapping::Unknown;
  const StunAnswer& first = answers_.front();
  if (!first.translated) return NatMapping::None;
  NatMapping mapping = NatMapping::Unknown;
  for (const StunAnswer& each : answers_) {
    if (each.mapped != first.mapped) return NatMapping::Symmetric;
    if (each.source.host != first.source.host) mapping = NatMapping::Stable;
  }
  return mapping;
}

void NatDetector::conclude_mapping() {
  if (asked_ > 0) confirmed_ = udp_.offer(!answers_.empty());
  if (answers_.empty()) return;
  // The super peer, if it has answered, since its going is noticed at once.
  const auto& super_peer = overlay_.uplink.super_peer();
  const auto own = std::ranges::find_if(answers_, [&](const StunAnswer& each) {
    return super_peer && std::ranges::count(super_peer->addresses, each.source) > 0;
  });
  server_ = (own != answers_.end() ? *own : answers_.front()).source;
  const std::string before = public_address_.value;
  confirmed_ = mapping_.offer(mapping_seen()) && confirmed_;
  confirmed_ = public_address_.offer(answers_.front().mapped.host) && confirmed_;
  if (before.empty() || before == public_address_.value) return;
  env_.log.info("the public address is now {}", public_address_.value);
  moved();
}

void NatDetector::ask_filtering() {
  step_ = Step::Filtered;
  unanswered_ = 2;
  for (const auto& [change, slot] : {std::pair(StunChange::Port, &from_other_port_),
                                     std::pair(StunChange::Address, &from_other_address_)}) {
    filtering_socket_->ask(*server_, change, timeout(),
                           [this, outcome = slot](const Result<StunAnswer>& answer) {
                             *outcome = answer;
                             if (--unanswered_ == 0) step_timer_.soon();
                           });
  }
}

/// A server that answers from its usual address although it was asked not to has shown nothing.
NatFiltering NatDetector::filtering_seen() const {
  const Result<StunAnswer>& address = *from_other_address_;
  const Result<StunAnswer>& port = *from_other_port_;
  if (address && address->source.host != server_->host) return NatFiltering::None;
  if (timed_out(port)) return NatFiltering::AddressAndPort;
  return port && port->source != *server_ && timed_out(address) ? NatFiltering::Address
                                                                : NatFiltering::Unknown;
}

void NatDetector::finish() {
  mapping_socket_.reset();
  filtering_socket_.reset();
  complete_ = udp_.value == true && mapping_.value != NatMapping::Unknown &&
              filtering_.value != NatFiltering::Unknown;
  const Duration longest = env_.settings.nat_recheck;
  const bool news = super_peers().size() > super_peers_known_;
  const bool done = complete_ && confirmed_;
  if (done) backoff_.reset();
  const Duration pause =
      done ? longest : backoff_.grow({std::min(first_detection_pause, longest), longest, 3});
  round_timer_.after(!complete_ && news ? Duration::zero() : env_.random.jitter(pause));
}

}  // namespace chordd
