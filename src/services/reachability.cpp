#include "services/reachability.hpp"

#include <algorithm>

namespace chordd {
namespace {
constexpr Duration dial_back_timeout = 3s;
constexpr Duration first_recheck = 5s;
constexpr Duration longest_recheck = 10min;
constexpr std::size_t most_dial_backs = 512;
}  // namespace

Reachability::Reachability(Overlay& overlay) : overlay_(overlay), env_(overlay.env) {
  overlay.requests.serve(this, &Reachability::on_dial_back);
  overlay.links.greeted.connect([this](const Greeting& greeting) { on_greeted(greeting); });
}

bool Reachability::check_due() const {
  return !checking_ && verdict_ != true && (!verdict_ || env_.now() >= next_check_);
}

void Reachability::check(const Contact& helper) {
  checking_ = true;
  presumed_ = false;
  if (env_.settings.advertise) return ask(helper, {env_.settings.advertise});
  // Tried from the back. No address stands for the one that the helper sees this peer at.
  std::vector<std::optional<Address>> candidates;
  for (const Address& local : env_.transport.local_addresses()) {
    if (local.scope() == AddressScope::Public && candidates.size() < 2) candidates.emplace_back(local);
  }
  candidates.emplace_back();
  const Address listening = env_.transport.listen_address();
  const AddressScope needed = helper.addresses.empty() ? AddressScope::Loopback : helper.addresses[0].scope();
  if (!listening.is_wildcard() && listening.scope() >= needed) candidates.emplace_back(listening);
  ask(helper, std::move(candidates));
}

void Reachability::ask(const Contact& helper, std::vector<std::optional<Address>> candidates) {
  wire::DialBack question;
  if (candidates.back()) question.set_address(candidates.back()->text());
  question.set_port(env_.transport.listen_address().port);
  candidates.pop_back();
  const Duration timeout = dial_back_timeout + overlay_.requests.upkeep_timeout();
  overlay_.requests.ask<wire::DialBackResult>(helper, question, timeout, [=, this](const auto& result) {
    const auto address = Address::parse(result ? result->address() : "");
    if (!address) {
      checking_ = false;
      return checked(false);
    }
    obstacle_ = fmt::format("{} could not dial it at {}", helper.name.text(), address->text());
    if (result->reached() && accept(helper, *address)) return conclude(true);
    candidates.empty() ? conclude(false) : ask(helper, candidates);
  });
}

/// A helper can vouch only for an address that reaches as far as its own.
bool Reachability::accept(const Contact& helper, const Address& address) {
  const Remote* remote = overlay_.links.linked(helper.id);
  const std::vector<Address>& helpers = remote != nullptr ? remote->contact.addresses : helper.addresses;
  const AddressScope needed = helpers.empty() ? AddressScope::Loopback : helpers.front().scope();
  std::vector<Address> addresses{address};
  if (address.scope() == AddressScope::Loopback && !env_.settings.advertise) {
    // The helper is on this host, so this peer is as reachable at the host's other addresses as it is.
    const std::vector<Address> local = env_.transport.local_addresses();
    addresses.insert(needed == AddressScope::Loopback ? addresses.end() : addresses.begin(), local.begin(),
                     local.end());
  }
  if (addresses.front().scope() < needed && !env_.settings.advertise) {
    obstacle_ = fmt::format("it can be dialled at {}, but not from as far as {} can be at {}", address.text(),
                            helper.name.text(), helpers.front().text());
    return false;
  }
  publish(std::move(addresses));
  return true;
}

void Reachability::conclude(bool reachable) {
  checking_ = false;
  verdict_ = reachable;
  recheck_pause_ = std::clamp(2 * recheck_pause_, first_recheck, longest_recheck);
  next_check_ = env_.now() + env_.random.jitter(recheck_pause_);
  checked(true);
}

void Reachability::presume() {
  if (verdict_ == true) return;
  presumed_ = !env_.settings.advertise && env_.transport.listen_address().is_wildcard();
  publish(env_.settings.advertise ? std::vector{*env_.settings.advertise} : env_.transport.local_addresses());
}

void Reachability::on_greeted(const Greeting& greeting) {
  if (!greeting.reached_at || !overlay_.ring.member()) return;
  verdict_ = true;
  if (!presumed_ || std::ranges::count(proven_, *greeting.reached_at) > 0) return;
  proven_.push_back(*greeting.reached_at);
  std::ranges::stable_sort(proven_, std::greater(), &Address::scope);
  proven_.resize(std::min(proven_.size(), Contact::most_addresses));
  std::vector<Address> addresses = proven_;
  std::ranges::copy(env_.transport.local_addresses(), std::back_inserter(addresses));
  publish(std::move(addresses));
}

void Reachability::publish(std::vector<Address> addresses) {
  std::vector<Address> distinct;
  for (Address& address : addresses) {
    const bool room = distinct.size() < Contact::most_addresses;
    if (room && std::ranges::count(distinct, address) == 0) distinct.push_back(std::move(address));
  }
  overlay_.self.set_addresses(distinct);
}

void Reachability::on_dial_back(const Caller& caller, const wire::DialBack& question) {
  const Remote* remote = overlay_.links.linked(caller.peer);
  if (remote == nullptr || caller.origin || being_dialled_.contains(caller.peer)) return;
  if (being_dialled_.size() >= most_dial_backs) {
    ++env_.counters.entries_refused;
    return overlay_.requests.reply(caller, wire::DialBackResult());
  }
  const Address seen{remote->seen_at.host, static_cast<std::uint16_t>(question.port())};
  const auto address = Address::parse(question.address().empty() ? seen.text() : question.address());
  if (!address) return overlay_.requests.reply(caller, wire::DialBackResult());

  being_dialled_.insert(caller.peer);
  const Duration timeout = dial_back_timeout + remote->liveness.rtt.allowance();
  overlay_.links.greeter().probe(*address, caller.peer, timeout, [=, this](const Result<PeerId>& peer) {
    being_dialled_.erase(caller.peer);
    wire::DialBackResult result;
    result.set_address(address->text());
    result.set_reached(static_cast<bool>(peer));
    overlay_.requests.reply(caller, result);
  });
}

}  // namespace chordd
