#include "services/nat/reachability.hpp"

#include <algorithm>

#include "core/timing.hpp"
#include "services/nat/dial_back.hpp"

namespace chordd {
namespace {

constexpr Duration first_recheck = 5s;
constexpr Duration recheck_pause = 1s;
/// With a fifth of the probes lost, this many fail in a row once in some 400,000 checks.
constexpr int failures_to_undo = 8;
constexpr int failures_after_change = 3;
constexpr std::size_t max_local_candidates = 4;

bool has_family(const std::vector<Address>& addresses, AddressFamily family) {
  return std::ranges::any_of(addresses, [&](const Address& each) { return each.family() == family; });
}

void put_first(std::vector<Address>& addresses, AddressFamily family) {
  std::ranges::stable_partition(addresses, [&](const Address& each) {
    return each.family() == family && each.scope() != AddressScope::Loopback;
  });
}

}  // namespace

Reachability::Reachability(Overlay& overlay)
    : overlay_(overlay), env_(overlay.env), recheck_timer_(env_.clock, [this] { recheck(); }) {
  if (env_.settings.reachable == ReachableSetting::False) {
    verdict_ = false;
    obstacle_ = "the setting 'reachable' says that it cannot be dialled";
    return;
  }
  overlay.links.greeted.connect([this](const Greeting& greeting) { on_greeted(greeting); });
  overlay.ring.changed.connect([this] {
    // A founder that has met a ring from where nobody has dialled it.
    if (overlay_.ring.successors().empty() || checking_) return;
    if (!verdict_ || (presumed_ && !std::ranges::any_of(
                                       proven_, [this](const Address& each) { return reaches_ring(each); })))
      recheck_timer_.within(recheck_pause);
  });
  env_.traversal.addresses_changed.connect([this] { doubt(); });
}

void Reachability::doubt() {
  if (env_.settings.reachable == ReachableSetting::False) return;
  if (overlay_.ring.alone() && !env_.settings.advertise) {
    proven_.clear();
    verdict_.reset();
    return presume();
  }
  doubted_ = true;
  recheck_backoff_.reset();
  if (verdict_) recheck_timer_.soon();
}

void Reachability::recheck() {
  std::vector<Contact> helpers = overlay_.ring.successors();
  if (const auto& super_peer = overlay_.uplink.super_peer()) {
    helpers = verdict_ == true && failures_ > 0 ? overlay_.uplink.alternatives() : std::vector<Contact>();
    helpers.push_back(*super_peer);
  }
  std::erase_if(helpers, [&](const Contact& each) { return !overlay_.links.usable(each); });
  if (!checking_ && !helpers.empty()) return check(env_.random.pick(helpers));
  if (verdict_ == false && !proven_.empty() && !overlay_.self.location()) {
    // No super peer is left to undo the verdict, and no ring would ever be founded if all held to theirs.
    presume();
    verdict_ = true;
    doubted_ = true;
    checked(true);
  }
  recheck_timer_.after(doubted_ ? recheck_pause : first_recheck);
}

std::vector<std::optional<Address>> Reachability::candidates_for(const Contact& helper) const {
  if (env_.settings.advertise) return {env_.settings.advertise};
  const std::vector<Address>& published = overlay_.self.contact().addresses;
  // A helper nearby might prove a narrower address, so the present one is given every chance first.
  if (verdict_ == true && !doubted_ && failures_ + 1 < failures_to_undo) return {published.front()};

  const AddressScope needed = helper.addresses.empty() ? AddressScope::Loopback : helper.addresses[0].scope();
  const Address listening = env_.transport.listen_address();
  const std::vector<Address> local = env_.transport.local_addresses();
  std::vector<std::optional<Address>> candidates;
  for (const Address& each : local) {
    const bool wide = each.scope() >= (needed == AddressScope::Loopback ? AddressScope::Public : needed);
    if (wide && listening.is_wildcard() && candidates.size() < max_local_candidates)
      candidates.emplace(candidates.begin(), each);
  }
  candidates.emplace_back();
  if (!listening.is_wildcard() && listening.scope() >= needed) candidates.emplace_back(listening);
  // A verdict that is set by hand would confirm the old address however dead it is.
  if (verdict_ == true && env_.settings.reachable == ReachableSetting::Auto)
    candidates.emplace_back(published.front());
  return candidates;
}

void Reachability::check(const Contact& helper) {
  checking_ = true;
  if (verdict_ != false) obstacle_.clear();
  ask(std::make_shared<Check>(Check{helper, candidates_for(helper)}));
}

void Reachability::ask(const std::shared_ptr<Check>& check) {
  wire::DialBack question;
  if (check->candidates.back()) question.set_address(check->candidates.back()->text());
  question.set_port(env_.transport.listen_address().port);
  check->candidates.pop_back();
  overlay_.rpc.ask<wire::DialBackResult>(check->helper, question,
                                         dial_back_timeout + overlay_.rpc.upkeep_timeout(),
                                         [this, check](const auto& result) { on_result(check, result); });
}

void Reachability::on_result(const std::shared_ptr<Check>& check,
                             const Result<wire::DialBackResult>& result) {
  const auto address = Address::parse(result ? result->address() : "");
  if (!address) {
    if (check->concluded) return;
    checking_ = false;
    if (verdict_ || overlay_.ring.member()) recheck_timer_.within(doubted_ ? recheck_pause : first_recheck);
    return checked(false);
  }
  if (const auto seen = Address::parse(result->seen_at())) seen_at_ = seen->host;
  std::erase(check->candidates, *address);
  const bool reached = result->reached() || env_.settings.reachable == ReachableSetting::True;
  if (!reached && check->reached.empty() &&
      (obstacle_.empty() || address->host == seen_at_ || env_.settings.advertise))
    obstacle_ = fmt::format("{} could not dial it at {}", check->helper.name.text(), address->text());
  if (reached && accept(*check, *address) && !check->concluded) {
    check->concluded = true;
    conclude(true);
  }

  // What is left is the other family, for the edge peers that have no other.
  std::erase_if(check->candidates, [&](const std::optional<Address>& each) {
    return each ? has_family(check->reached, each->family()) : check->concluded;
  });
  if (!check->candidates.empty()) return ask(check);
  if (!check->concluded) conclude(false);
}

/// A helper can vouch only for an address that reaches as far as its own.
bool Reachability::accept(Check& check, const Address& address) {
  const PeerLinkState* remote = overlay_.links.linked(check.helper.id);
  const std::vector<Address>& helpers =
      remote != nullptr ? remote->contact.addresses : check.helper.addresses;
  const Address model = helpers.empty() ? Address{"localhost"} : helpers.front();
  const std::vector<Address>& published = overlay_.self.contact().addresses;
  const bool vouched_for = env_.settings.advertise || env_.settings.reachable == ReachableSetting::True;

  std::vector<Address> found{address};
  if (verdict_ == true && address == published.front() && (address.scope() >= model.scope() || vouched_for)) {
    presumed_ = false;
    check.reached = doubted_ ? found : published;
    return true;
  }
  if (address.scope() == AddressScope::Loopback && !env_.settings.advertise) {
    // The helper is on this host, so this peer is as reachable at the host's other addresses as it is.
    const std::vector<Address> local = env_.transport.local_addresses();
    found.insert(model.scope() == AddressScope::Loopback ? found.end() : found.begin(), local.begin(),
                 local.end());
  }
  if (found.front().scope() < model.scope() && !vouched_for) {
    obstacle_ = fmt::format("it can be dialled at {}, but not from as far as {} can be at {}", address.text(),
                            check.helper.name.text(), model.text());
    return false;
  }
  check.reached.insert(check.reached.end(), found.begin(), found.end());
  const bool family_matters =
      model.scope() != AddressScope::Loopback && model.family() != AddressFamily::Name;
  if (family_matters && !vouched_for && !check.concluded) {
    if (!has_family(check.reached, model.family())) {
      obstacle_ = fmt::format("it can be dialled at {}, but the super peers dial each other by {}",
                              address.text(), model.family() == AddressFamily::Ipv4 ? "IPv4" : "IPv6");
      return false;
    }
    put_first(check.reached, model.family());
  }
  presumed_ = false;
  publish(check.reached);
  return true;
}

void Reachability::conclude(bool reached) {
  checking_ = false;
  failures_ = reached ? 0 : failures_ + 1;
  const bool established = verdict_ == true || overlay_.ring.member();
  if (!reached && established && failures_ < (doubted_ ? failures_after_change : failures_to_undo))
    return recheck_timer_.after(recheck_pause);

  if (established && !reached) env_.log.warning("others cannot dial this peer any more: {}", obstacle_);
  verdict_ = reached;
  if (!reached) proven_.clear();
  doubted_ = false;
  const Duration longest = env_.settings.nat_recheck;
  if (reached) recheck_backoff_.reset();
  const Duration pause =
      reached ? longest : recheck_backoff_.grow({std::min(first_recheck, longest), longest, 2});
  recheck_timer_.after(env_.random.jitter(pause));
  checked(true);
}

void Reachability::presume() {
  if (verdict_ == true) return;
  presumed_ = !env_.settings.advertise && env_.transport.listen_address().is_wildcard();
  publish(env_.settings.advertise ? std::vector{*env_.settings.advertise} : env_.transport.local_addresses());
}

bool Reachability::reaches_ring(const Address& address) const {
  return std::ranges::all_of(overlay_.ring.successors(), [&](const Contact& each) {
    return each.addresses.empty() || address.scope() >= each.addresses.front().scope();
  });
}

void Reachability::on_greeted(const Greeting& greeting) {
  if (!greeting.reached_at) return;
  const Address& address = *greeting.reached_at;
  const bool from_afar = !greeting.punched && greeting.remote.scope() == AddressScope::Public;
  if (verdict_ == false && from_afar && !overlay_.self.location() && proven_.empty()) {
    proven_ = {address};
    recheck_timer_.after(timing::founding_deadline);
  }
  if (!overlay_.ring.member()) return;
  // Being dialled is as good as a dial-back, so a super peer in use needs none.
  const bool as_published =
      address == overlay_.self.contact().addresses.front() && reaches_ring(greeting.remote);
  if (!verdict_ || (verdict_ == true && !doubted_ && as_published)) {
    verdict_ = true;
    failures_ = 0;
    recheck_timer_.after(env_.settings.nat_recheck);
  }
  if (!presumed_ || std::ranges::count(proven_, address) > 0) return;

  proven_.push_back(address);
  std::ranges::stable_sort(proven_, std::greater(), &Address::scope);
  proven_.resize(std::min(proven_.size(), Contact::max_addresses));
  std::vector<Address> addresses = proven_;
  std::ranges::copy(env_.transport.local_addresses(), std::back_inserter(addresses));
  if (!family_ && address.scope() != AddressScope::Loopback) {
    // More hosts have IPv4, so it is preferred where it is sure to be routed.
    const bool public_ipv4 = std::ranges::any_of(addresses, [](const Address& each) {
      return each.family() == AddressFamily::Ipv4 && each.scope() == AddressScope::Public;
    });
    family_ = public_ipv4 ? AddressFamily::Ipv4 : address.family();
  }
  if (family_) put_first(addresses, *family_);
  publish(std::move(addresses));
}

void Reachability::publish(std::vector<Address> addresses) {
  std::vector<Address> distinct;
  for (Address& address : addresses) {
    const bool room = distinct.size() < Contact::max_addresses;
    if (room && std::ranges::count(distinct, address) == 0) distinct.push_back(std::move(address));
  }
  overlay_.self.set_addresses(distinct);
}

}  // namespace chordd
