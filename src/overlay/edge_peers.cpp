#include "overlay/edge_peers.hpp"

#include <algorithm>

namespace chordd {
namespace {
constexpr std::size_t successors_offered = 4;
constexpr std::size_t max_offered = 9;
constexpr Duration tell_delay = 100ms;
}  // namespace

EdgePeers::EdgePeers(Environment& env, Links& links, Ring& ring, LongLinks& long_links)
    : env_(env), links_(links), ring_(ring), long_links_(long_links), tell_timer_(env.clock, [this] {
        if (!evacuating_ && told_too_little()) tell_all(wire::Attachment::ATTACHED);
      }) {
  links.on(this, &EdgePeers::on_attach);
  links.on(this, &EdgePeers::on_detach);
  links.lost.connect([this](PeerId peer) {
    if (!has(peer)) return;
    // A frozen edge peer must not wake believing that it is still attached.
    if (links_.linked(peer) == nullptr) links_.drop(peer);
    remove(peer);
  });
  links.greeted.connect([this](const Greeting& greeting) {
    if (has(greeting.contact.id)) attached_.at(greeting.contact.id).contact = greeting.contact;
  });
  ring.changed.connect([this] { on_ring_changed(); });
  long_links.changed.connect([this] {
    if (!attached_.empty()) tell_timer_.within(10 * tell_delay);
  });
}

void EdgePeers::evacuate() {
  evacuating_ = true;
  tell_all(wire::Attachment::MOVE_ON);
}

void EdgePeers::on_attach(const Contact& from, const wire::Attach& message) {
  const bool full = !has(from.id) && attached_.size() >= env_.settings.limits_edge_peers;
  if (full) ++env_.counters.entries_refused;
  const bool busy = message.by_choice() && !has(from.id) && attached_.size() >= comfortable_load_ * 3 / 2;
  if (!ring_.member() || evacuating_ || full || busy) {
    wire::Attachment refusal = attachment(wire::Attachment::REFUSED);
    refusal.set_full(full);
    links_.send(from.id, refusal);
    return remove(from.id);
  }
  if (attached_.empty()) told_ = alternatives();
  links_.send(from.id, attachment(wire::Attachment::ATTACHED));
  if (attached_.try_emplace(from.id, Attached{from, links_.hold(from, Watch::Closely)}).second) gained(from);
  if (message.connected_ms() > 0) resumed(from.id, std::chrono::milliseconds(message.connected_ms()));
}

void EdgePeers::on_first_hop(PeerId peer) {
  if (!has(peer) && !links_.is_super(peer)) links_.send(peer, attachment(wire::Attachment::REFUSED));
}

void EdgePeers::on_detach(const Contact& from, const wire::Detach& /*message*/) {
  remove(from.id);
}

void EdgePeers::remove(PeerId peer) {
  const auto node = attached_.extract(peer);
  if (!node.empty()) lost(node.mapped().contact);
}

void EdgePeers::on_ring_changed() {
  if (ring_.member()) {
    // Those that know of no other super peer would be stranded if this one failed meanwhile.
    if (!attached_.empty()) tell_timer_.within(told_.empty() ? Duration::zero() : tell_delay);
    return;
  }
  evacuating_ = false;
  tell_all(wire::Attachment::REFUSED);
  while (!attached_.empty()) remove(attached_.begin()->first);
}

std::vector<Contact> EdgePeers::alternatives() const {
  std::vector<Contact> contacts = ring_.successors();
  contacts.resize(std::min(contacts.size(), successors_offered));
  const auto& predecessor = ring_.predecessor();
  if (predecessor && !contains(contacts, predecessor->id)) contacts.push_back(*predecessor);
  // Some from afar too, in case this whole stretch of the ring fails.
  std::vector<Contact> far = long_links_.contacts();
  std::ranges::stable_sort(far, std::greater(),
                           [&](const Contact& it) { return separation(it.ring_id, ring_.arc_start()); });
  // Every other one, so that they do not all lie in one stretch either.
  for (std::size_t i = 0; i < far.size() && contacts.size() < max_offered;
       i += far.size() > max_offered ? 2 : 1) {
    if (!contains(contacts, far[i].id)) contacts.push_back(far[i]);
  }
  return contacts;
}

/// Telling every edge peer of every change would be much of all upkeep, so they hear when half has changed.
bool EdgePeers::told_too_little() const {
  const std::vector<Contact> now = alternatives();
  const auto still_good = static_cast<std::size_t>(std::ranges::count_if(told_, [&](const Contact& each) {
    return contains(ring_.successors(), each.id) || contains(long_links_.contacts(), each.id) ||
           contains(now, each.id);
  }));
  return now.size() > told_.size() || still_good < std::min(now.size(), max_offered / 2);
}

wire::Attachment EdgePeers::attachment(wire::Attachment::State state) const {
  wire::Attachment message;
  message.set_state(state);
  encode_contacts(alternatives(), *message.mutable_alternatives());
  return message;
}

void EdgePeers::tell_all(wire::Attachment::State state) {
  told_ = alternatives();
  if (attached_.empty()) return;
  const Payload payload = encode(attachment(state));
  for (const auto& [peer, edge] : attached_) links_.send(peer, header_for<wire::Attachment>(), payload);
}

}  // namespace chordd
