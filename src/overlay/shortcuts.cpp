#include "overlay/shortcuts.hpp"

#include <algorithm>

namespace chordd {
namespace {
constexpr std::size_t destinations_remembered = 1024;
constexpr Duration steady_within = 1min;
constexpr Duration closed_after = 5min;
}  // namespace

Shortcuts::Shortcuts(Environment& env, Links& links, Ring& ring)
    : env_(env), links_(links), recent_(destinations_remembered), idle_timer_(env.clock, [this] {
        close_if([this](const Shortcut& each) { return env_.now() - each.last_used >= closed_after; });
        if (!pool_.empty()) idle_timer_.after(closed_after / 4);
      }) {
  links.vacated.connect(
      [this](PeerId peer) { close_if([peer](const Shortcut& each) { return each.contact.id == peer; }); });
  links.greeted.connect([this](const Greeting& greeting) {
    const auto found = pool_.find(greeting.contact.ring_id);
    if (found != pool_.end() && found->second.state == State::Dialling &&
        found->second.contact.id == greeting.contact.id) {
      fence(found->first, found->second);
    }
  });
  ring.changed.connect([this, &ring] {
    if (!ring.member()) close_if([](const Shortcut&) { return true; });
  });
}

Shortcuts::Way Shortcuts::way_to(RingId id) const {
  const auto found = pool_.find(id);
  if (found == pool_.end()) return {};
  const Shortcut& shortcut = found->second;
  return {shortcut.state == State::Open ? &shortcut.contact : nullptr, shortcut.state == State::Fencing};
}

bool Shortcuts::links_to(PeerId peer) const {
  return std::ranges::any_of(pool_, [peer](const auto& entry) { return entry.second.contact.id == peer; });
}

void Shortcuts::note(RingId id, std::size_t most) {
  if (const auto found = pool_.find(id); found != pool_.end()) {
    found->second.last_used = env_.now();
    return;
  }
  if (most == 0) return;
  const auto steady_until = std::exchange(recent_.obtain(id.value), env_.now() + steady_within);
  if (!steady_until || env_.now() > *steady_until || !make_room(most)) return;
  recent_.erase(id.value);
  pool_[id].last_used = env_.now();
  idle_timer_.within(closed_after / 4);
  find_owner(id, Lane::Control, [this, id](const Result<Contact>& owner) { on_found(id, owner); });
}

/// A shortcut in use is never displaced, or more destinations than the pool holds would keep opening links.
bool Shortcuts::make_room(std::size_t most) {
  if (pool_.size() < most) return true;
  const auto stalest =
      std::ranges::min_element(pool_, {}, [](const auto& entry) { return entry.second.last_used; });
  if (env_.now() - stalest->second.last_used < steady_within) {
    if (most == env_.settings.ring_shortcuts) ++env_.counters.entries_refused;
    return false;
  }
  pool_.erase(stalest);
  return true;
}

void Shortcuts::on_found(RingId id, const Result<Contact>& owner) {
  const auto found = pool_.find(id);
  if (found == pool_.end() || found->second.state != State::Finding) return;
  if (!owner || owner->ring_id != id || !links_.usable(*owner)) {
    pool_.erase(found);
    return;
  }
  found->second = {State::Dialling, *owner, links_.hold(*owner, Watch::Loosely), env_.now()};
  if (links_.linked(owner->id) != nullptr) fence(id, found->second);
}

void Shortcuts::fence(RingId id, Shortcut& shortcut) {
  shortcut.state = State::Fencing;
  find_owner(id, Lane::Background, [this, id](const Result<Contact>& passed) {
    const auto found = pool_.find(id);
    if (found == pool_.end() || found->second.state != State::Fencing) return;
    if (passed) {
      found->second.state = State::Open;
    } else {
      pool_.erase(found);
    }
    released();
  });
}

void Shortcuts::close_if(const std::function<bool(const Shortcut&)>& condition) {
  if (std::erase_if(pool_, [&](const auto& entry) { return condition(entry.second); }) > 0) released();
}

}  // namespace chordd
