#include "services/membership/ring_id_allocator.hpp"

#include <algorithm>

namespace chordd {
namespace {

constexpr std::size_t gaps_compared = 16;
constexpr Duration promise_kept = 30s;

double finger_cost(const std::vector<RingPlace>& ring, RingId id, std::uint64_t gap,
                   const Coordinate& joiner) {
  double cost = 0;
  for (std::uint64_t step = std::uint64_t{1} << 63U; step > gap / 4; step >>= 1U) {
    for (const RingId target : {id + step, id - step}) {
      const auto owner = std::ranges::lower_bound(ring, target, {}, &RingPlace::id);
      cost += joiner.rtt_ms((owner == ring.end() ? ring.front() : *owner).coordinate);
    }
  }
  return cost;
}

}  // namespace

RingId choose_ring_id(std::vector<RingPlace> ring, const Coordinate& joiner, Random& random) {
  std::ranges::stable_sort(ring, {}, &RingPlace::id);
  // One less than the distance, so that a ring of one has the widest gap and not none.
  const auto gap_after = [&](std::size_t i) {
    const std::uint64_t gap = distance(ring[i].id, ring[(i + 1) % ring.size()].id);
    return gap == 0 && i + 1 < ring.size() ? 0 : gap - 1;
  };
  std::uint64_t widest = 0;
  for (std::size_t i = 0; i < ring.size(); ++i) widest = std::max(widest, gap_after(i));
  std::vector<std::size_t> wide;
  for (std::size_t i = 0; i < ring.size(); ++i) {
    if (gap_after(i) >= widest / 2) wide.push_back(i);
  }
  random.shuffle(wide);
  wide.resize(std::min(wide.size(), gaps_compared));
  const std::size_t best = std::ranges::min(wide, {}, [&](std::size_t i) {
    return finger_cost(ring, ring[i].id + gap_after(i) / 2, widest, joiner);
  });
  const std::uint64_t eighth = gap_after(best) / 8;
  return ring[best].id + gap_after(best) / 2 - eighth / 2 + random.next() % (eighth + 1);
}

RingIdAllocator::RingIdAllocator(Overlay& overlay, const SuperPeerList& super_peers)
    : overlay_(overlay), super_peers_(super_peers) {
  overlay.rpc.serve(this, &RingIdAllocator::on_ask);
}

void RingIdAllocator::ask(const Contact& helper, const std::function<void(std::optional<RingId>)>& done) {
  wire::AskPlace question;
  overlay_.vivaldi.coordinate().encode(*question.mutable_coordinate());
  question.set_peer_id(raw(overlay_.self.id()));
  overlay_.rpc.ask<wire::Place>(helper, question, 4 * overlay_.rpc.rto(), [done](const auto& place) {
    done(place && place->has_ring_id() ? std::optional(RingId{place->ring_id()}) : std::nullopt);
  });
}

void RingIdAllocator::on_ask(const Caller& caller, const wire::AskPlace& question) {
  Rpc& rpc = overlay_.rpc;
  if (!caller.origin && overlay_.ring.member()) {
    return rpc.ask<wire::Place>(RingId{}, question, 3 * rpc.rto(), [&rpc, caller](const auto& place) {
      rpc.reply(caller, place ? *place : wire::Place());
    });
  }
  wire::Place answer;
  const Coordinate coordinate = Coordinate::decode(question.coordinate()).value_or(Coordinate());
  if (const auto id = place_for(PeerId{question.peer_id()}, coordinate)) answer.set_ring_id(id->value);
  rpc.reply(caller, answer);
}

std::optional<RingId> RingIdAllocator::place_for(PeerId peer, const Coordinate& coordinate) {
  const TimePoint now = overlay_.env.now();
  std::erase_if(promised_,
                [&](const Promised& each) { return each.until < now || super_peers_.has(each.peer); });
  const auto again = std::ranges::find(promised_, peer, &Promised::peer);
  if (again != promised_.end()) return again->place.id;

  std::vector<RingPlace> ring;
  super_peers_.for_each(
      [&](const SuperPeer& each) { ring.push_back({each.contact.ring_id, each.coordinate}); });
  for (const Promised& each : promised_) ring.push_back(each.place);
  // What a full list leaves out would look like gaps.
  if (ring.empty() || ring.size() >= overlay_.env.settings.limits_super_peer_list) return std::nullopt;
  const RingId id = choose_ring_id(std::move(ring), coordinate, overlay_.env.random);
  promised_.push_back({peer, {id, coordinate}, now + promise_kept});
  return id;
}

}  // namespace chordd
