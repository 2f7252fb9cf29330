#include "overlay/broadcaster.hpp"

#include <limits>

#include "core/limits.hpp"
#include "core/timing.hpp"
#include "overlay/range_split.hpp"

namespace chordd {
namespace {

constexpr std::size_t remembered_ids = 32'768;
constexpr std::size_t max_held_bytes = 64 * limits::mib;
constexpr std::size_t max_meta = limits::kib;
constexpr std::uint32_t unlimited = std::numeric_limits<std::uint32_t>::max();
constexpr std::uint32_t max_cover_hops = 1024;

RingRange range_of(const wire::Spread& spread) {
  return {RingId{spread.first()}, RingId{spread.last()}};
}

wire::Header header_of(const wire::Spread& spread, Lane lane) {
  wire::Header header = header_for<wire::Spread>();
  header.set_data(lane == Lane::Data);
  spread.SerializeToString(header.mutable_meta());
  return header;
}

std::size_t weight(const Payload& payload) {
  return payload.size() + limits::bundle_overhead;
}

}  // namespace

wire::Spread spread_over(RingRange range) {
  wire::Spread spread;
  spread.set_task(wire::Spread::COVER);
  spread.set_first(range.first.value);
  spread.set_last(range.last.value);
  return spread;
}

wire::Spread spread_everywhere() {
  wire::Spread spread = spread_over({RingId{}, RingId{} - 1});
  spread.set_everyone(true);
  return spread;
}

Broadcaster::Broadcaster(Environment& env, Self& self, Links& links, const Ring& ring,
                         const RoutingTable& table, EdgePeers& edge_peers, const Uplink& uplink)
    : env_(env),
      self_(self),
      links_(links),
      ring_(ring),
      table_(table),
      edge_peers_(edge_peers),
      uplink_(uplink),
      seen_(remembered_ids),
      recent_(env, links, edge_peers),
      deferred_(env.clock),
      waiting_timer_(env.clock, [this] { reassign_all(PeerId::None); }) {
  links.on_kind(wire::Spread::KIND, std::bind_front(&Broadcaster::on_spread, this));
  links.on(this, &Broadcaster::on_done);
  links.vacated.connect([this](PeerId peer) { reassign_all(peer); });
  links.interrupted.connect([this](PeerId peer) { on_interrupted(peer); });
  self.moved.connect([this] { waiting_timer_.soon(); });
}

void Broadcaster::send(wire::Spread spread, Lane lane, const Payload& payload, Duration timeout, Done done) {
  spread.set_id(env_.random.next());
  spread.set_origin(raw(self_.id()));
  start(std::move(spread), lane, payload, timeout, std::move(done));
}

void Broadcaster::on_spread(const Contact& from, const wire::Header& header, const Payload& payload) {
  wire::Spread spread;
  if (header.meta().size() > max_meta || !parse(spread, header.meta()) ||
      !wire::Spread::Task_IsValid(spread.task())) {
    ++env_.counters.frames_malformed;
    return;
  }
  if (spread.task() == wire::Spread::DELIVER) return deliver(spread, payload);
  wire::SpreadDone answer;
  answer.set_request(header.request());
  if (!ring_.member()) {
    answer.set_declined(true);
    links_.send(from.id, answer);
    return;
  }
  // A program's broadcast may be large, and its sender waits for at most this long.
  const Duration timeout = header.data() ? limits::max_timeout : timing::broadcast_relay_timeout;
  start(std::move(spread), lane_of(header), payload, timeout,
        [this, answer, parent = from.id](const BroadcastOutcome& outcome) mutable {
          answer.set_reached(outcome.reached);
          answer.set_incomplete(!outcome.complete);
          if (links_.linked(parent) != nullptr) links_.send(parent, answer);
        });
}

void Broadcaster::start(wire::Spread spread, Lane lane, const Payload& payload, Duration timeout, Done done) {
  if (held_bytes_ + weight(payload) > max_held_bytes) {
    ++env_.counters.frames_dropped;
    if (done) deferred_.call(std::move(done), BroadcastOutcome{.complete = false});
    return;
  }
  const std::uint64_t number = next_number_++;
  Job& job = jobs_.try_emplace(number, env_.clock, [this, number] { finish(number); }).first->second;
  job.lane = lane;
  job.payload = payload.owned();
  job.done = std::move(done);
  job.deadline.after(timeout);
  held_bytes_ += weight(payload);
  job.open_shares = 1;  // This peer's own.
  perform(number, std::move(spread));
  --job.open_shares;
  if (job.open_shares == 0) job.deadline.soon();
}

void Broadcaster::perform(std::uint64_t job, wire::Spread spread) {
  if (!ring_.member()) {
    const auto& super_peer = uplink_.super_peer();
    return assign(job, spread, super_peer && links_.usable(*super_peer) ? &*super_peer : nullptr);
  }
  if (spread.task() == wire::Spread::COUNT && spread.hops() == 0) spread.set_last(self_.ring_id().value - 1);
  spread.set_hops(spread.hops() + 1);
  if (spread.task() == wire::Spread::COVER) pass_on(job, spread);
  if (spread.task() == wire::Spread::COVER && !range_of(spread).contains(self_.ring_id())) return;

  const bool counted = spread.task() == wire::Spread::COUNT;
  const std::uint32_t reached = deliver_locally(jobs_.at(job), spread, counted ? spread.limit() : unlimited);
  jobs_.at(job).outcome.reached += reached;
  if (counted && reached < spread.limit()) {
    spread.set_limit(spread.limit() - reached);
    pass_on(job, spread);
  }
}

std::uint32_t Broadcaster::deliver_locally(const Job& job, wire::Spread spread, std::uint32_t limit) {
  const PeerId origin{spread.origin()};
  std::uint32_t reached = origin != self_.id() && limit > 0 ? 1 : 0;
  if (reached > 0) deliver(spread, job.payload);
  if (spread.super_peers_only()) return reached;
  const bool for_all = spread.everyone() && spread.task() == wire::Spread::COVER;
  spread.set_task(wire::Spread::DELIVER);
  const wire::Header header = header_of(spread, job.lane);
  if (for_all) recent_.keep(origin, {header, job.payload});
  for (const auto& [peer, edge] : edge_peers_.all()) {
    // One that has entered the ring is reached, and counted, as a super peer.
    if (reached == limit || peer == origin || (links_.is_super(peer) && limit != unlimited)) continue;
    if (links_.send(peer, header, job.payload) && !links_.is_super(peer)) ++reached;
  }
  return reached;
}

void Broadcaster::deliver(const wire::Spread& spread, const Payload& payload) {
  if (!seen_.insert(spread.id())) {
    ++env_.counters.duplicates_suppressed;
  } else if (const Handler* handler = handlers_.find(spread.inner_kind())) {
    (*handler)(spread, payload);
  } else {
    ++env_.counters.frames_skipped;
  }
}

void Broadcaster::pass_on(std::uint64_t job, const wire::Spread& spread) {
  const std::vector<const Contact*> peers = table_.linked(jobs_.at(job).failed);
  if (spread.task() == wire::Spread::COUNT) {
    const RingId last{spread.last()};
    if (!peers.empty() && last != self_.ring_id() && in_arc(peers[0]->ring_id, self_.ring_id(), last)) {
      assign(job, spread, peers[0]);
    }
    return;
  }
  if (spread.hops() > max_cover_hops) {
    jobs_.at(job).outcome.complete = false;
    return;
  }
  std::vector<RingId> ids;
  ids.reserve(peers.size());
  for (const Contact* peer : peers) ids.push_back(peer->ring_id);
  wire::Spread part = spread;
  for (const RangeShare& share : split_range(self_.ring_id(), ids, range_of(spread))) {
    part.set_first(share.range.first.value);
    part.set_last(share.range.last.value);
    assign(job, part, peers[share.peer]);
  }
}

void Broadcaster::assign(std::uint64_t job, const wire::Spread& spread, const Contact* peer) {
  const std::uint64_t request = next_number_++;
  Share share{job, spread};
  if (peer != nullptr) {
    share.peer = peer->id;
    share.hold = links_.hold(*peer, Watch::Closely);
    if (!transmit(request, share)) {
      jobs_.at(job).outcome.complete = false;
      return;
    }
  } else {
    waiting_timer_.within(1s);
  }
  ++jobs_.at(job).open_shares;
  shares_.emplace(request, std::move(share));
}

bool Broadcaster::transmit(std::uint64_t request, const Share& share) {
  const Job& job = jobs_.at(share.job);
  wire::Header header = header_of(share.spread, job.lane);
  header.set_request(request);
  if (job.lane == Lane::Data && ring_.member()) ++env_.counters.broadcasts_forwarded;
  return links_.send(share.peer, header, job.payload);
}

void Broadcaster::on_done(const Contact& from, const wire::SpreadDone& message) {
  const auto share = shares_.find(message.request());
  if (share == shares_.end() || share->second.peer != from.id) return;
  if (message.declined()) return reassign(message.request());
  const std::uint64_t job = share->second.job;
  shares_.erase(share);
  BroadcastOutcome& outcome = jobs_.at(job).outcome;
  outcome.reached += message.reached();
  outcome.complete = outcome.complete && !message.incomplete();
  close_share(job);
}

void Broadcaster::on_interrupted(PeerId peer) {
  for (const auto& [request, share] : shares_) {
    if (share.peer == peer) transmit(request, share);
  }
}

void Broadcaster::reassign_all(PeerId peer) {
  std::vector<std::uint64_t> requests;
  for (const auto& [request, share] : shares_) {
    if (share.peer == peer) requests.push_back(request);
  }
  for (const std::uint64_t request : requests) reassign(request);
}

void Broadcaster::reassign(std::uint64_t request) {
  const auto node = shares_.extract(request);
  if (node.empty()) return;
  const Share& share = node.mapped();
  Job& job = jobs_.at(share.job);
  if (share.spread.hops() == 0) {
    // An edge peer's whole broadcast. After a refusal it waits, since the same super peer would refuse again.
    if (share.peer == PeerId::None) {
      perform(share.job, share.spread);
    } else {
      assign(share.job, share.spread, nullptr);
    }
  } else if (ring_.member()) {
    job.failed.push_back(share.peer);
    pass_on(share.job, share.spread);
  } else {
    job.outcome.complete = false;
  }
  close_share(share.job);
}

void Broadcaster::close_share(std::uint64_t job) {
  if (--jobs_.at(job).open_shares == 0) finish(job);
}

void Broadcaster::finish(std::uint64_t job) {
  const auto node = jobs_.extract(job);
  Job& ended = node.mapped();
  if (ended.open_shares > 0) {
    ended.outcome.complete = false;
    std::erase_if(shares_, [&](const auto& entry) { return entry.second.job == job; });
  }
  held_bytes_ -= weight(ended.payload);
  if (ended.done) ended.done(ended.outcome);
}

}  // namespace chordd
