#include "overlay/routing_table.hpp"

#include <algorithm>
#include <tuple>

namespace chordd {

bool RoutingTable::fit(const Contact& contact, std::span<const PeerId> avoid) const {
  return std::ranges::count(avoid, contact.id) == 0 && links_.usable(contact);
}

NextHop RoutingTable::toward(RingId id, Course course, std::span<const PeerId> avoid) const {
  const auto& predecessor = ring_.predecessor();
  const Contact* back = predecessor && fit(*predecessor, avoid) ? &*predecessor : nullptr;
  if (course.approach != wire::APPROACH_SEARCHING || (back != nullptr && back->ring_id == id)) {
    return {back, {wire::APPROACH_BACKWARD, course.clockwise}};
  }
  for (const Contact& successor : ring_.successors()) {
    if (in_arc(id, self_.ring_id(), successor.ring_id) && fit(successor, avoid)) {
      return {&successor, {wire::APPROACH_OWNER, course.clockwise}};
    }
  }
  if (long_links_.traits().both_ways && !course.clockwise) {
    if (const Contact* next = closest(id, false, avoid)) return {next, course};
  }
  return {closest(id, true, avoid), {wire::APPROACH_SEARCHING, true}};
}

/// In steps of ten milliseconds and never zero, so that jitter seldom changes a route.
std::uint64_t RoutingTable::cost_of_hop(PeerId peer) const {
  const PeerLinkState* remote = links_.linked(peer);
  // Opening a link takes three round trips, and crossing it half of one.
  const Duration rtt = remote != nullptr ? remote->failure_detector.rtt.smoothed() : 7 * links_.typical_rtt();
  return 2 + static_cast<std::uint64_t>(rtt / 10ms);
}

/// Only peers strictly closer than this one are candidates, so a route cannot circle.
const Contact* RoutingTable::closest(RingId id, bool clockwise, std::span<const PeerId> avoid) const {
  const auto left = [&](RingId from) { return clockwise ? distance(from, id) : separation(from, id); };
  const std::uint64_t own = left(self_.ring_id());
  const Contact* best = nullptr;
  std::tuple<bool, std::uint64_t, std::uint64_t> best_rank;
  const auto weigh = [&](const Contact& contact) {
    const std::uint64_t direct = left(contact.ring_id);
    if (direct >= own) return;
    std::uint64_t after_two = direct;
    if (long_links_.traits().lookahead) {
      for (const RingId next : long_links_.beyond(contact.id)) after_two = std::min(after_two, left(next));
    }
    if (settings_.ring_prs && direct != 0) after_two = own - (own - after_two) / cost_of_hop(contact.id);
    if (best != nullptr && std::tuple(false, after_two, direct) >= best_rank) return;
    // The owner itself cannot be avoided, however late its answer.
    const std::tuple rank(direct != 0 && links_.doubtful(contact.id), after_two, direct);
    if ((best != nullptr && rank >= best_rank) || !fit(contact, avoid)) return;
    best = &contact;
    best_rank = rank;
  };
  for (const Contact& contact : long_links_.contacts()) weigh(contact);
  for (const Contact& contact : ring_.successors()) weigh(contact);
  if (ring_.predecessor()) weigh(*ring_.predecessor());
  return best;
}

std::vector<const Contact*> RoutingTable::linked(std::span<const PeerId> avoid) const {
  const auto& successors = ring_.successors();
  const auto first = std::ranges::find_if(successors, [&](const Contact& each) { return fit(each, avoid); });
  std::vector<const Contact*> contacts;
  if (first != successors.end()) contacts.push_back(&*first);
  for (const Contact& contact : long_links_.contacts()) {
    if (fit(contact, avoid) && !links_.doubtful(contact.id)) contacts.push_back(&contact);
  }
  if (ring_.predecessor() && fit(*ring_.predecessor(), avoid)) contacts.push_back(&*ring_.predecessor());
  const auto offset = [&](const Contact* contact) { return distance(self_.ring_id(), contact->ring_id); };
  std::ranges::stable_sort(contacts, {}, offset);
  contacts.erase(std::ranges::unique(contacts, {}, offset).begin(), contacts.end());
  std::erase_if(contacts, [&](const Contact* contact) { return offset(contact) == 0; });
  return contacts;
}

}  // namespace chordd
