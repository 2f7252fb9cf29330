#include "services/ring_time.hpp"

#include <algorithm>

#include "proto/stored.pb.h"
#include "services/records.hpp"

namespace chordd {
namespace {

constexpr const char* ring_time_key = "ring_time";
constexpr Duration notable_jump = 1s;
constexpr auto furthest = static_cast<std::int64_t>(latest_time / 2);

}  // namespace

RingTime::RingTime(Overlay& overlay) : overlay_(overlay), env_(overlay.env) {
  chord::stored::RingTime stored;
  if (parse(stored, env_.storage.load(ring_time_key)) && stored.has_offset_us() &&
      stored.offset_us() < furthest && stored.offset_us() > -furthest)
    offset_ = spread_offset_ = Duration(stored.offset_us());
  overlay.links.on(this, &RingTime::on_tick);
  overlay.ring.changed.connect([this] { tell_neighbours(); });
  overlay.edge_peers.gained.connect([this](const Contact& contact) { tell(contact.id); });
  overlay.uplink.gained.connect([this](const Contact& contact) { tell(contact.id); });
  overlay.links.interrupted.connect([this](PeerId peer) { tell(peer); });
}

std::uint64_t RingTime::now() const {
  return offset_
             ? static_cast<std::uint64_t>(std::max((env_.disk.now() + *offset_).count(), Duration::rep{1}))
             : 0;
}

void RingTime::observe(std::uint64_t time) {
  // Half is left to run on in, whatever a faulty peer says.
  if (time <= now() || time >= latest_time / 2) return;
  const bool first = !running();
  offset_ = Duration(time) - env_.disk.now();
  if (!first && *offset_ - spread_offset_ < notable_jump) return;
  spread_offset_ = *offset_;
  chord::stored::RingTime stored;
  stored.set_offset_us(offset_->count());
  env_.storage.save(ring_time_key, stored.SerializeAsString());
  told_ = {};
  tell_neighbours();
  for (const auto& [peer, edge] : overlay_.edge_peers.all()) tell(peer);
  if (first) started();
}

std::uint64_t RingTime::reserve(std::uint64_t count, std::uint64_t after) {
  const std::uint64_t first = std::max(now(), after) + 1;
  observe(first + count);
  return first;
}

void RingTime::on_tick(const Contact& /*from*/, const wire::Tick& message) {
  observe(message.time());
}

void RingTime::tell(PeerId peer) {
  if (!running() || peer == PeerId::None) return;
  wire::Tick message;
  message.set_time(now());
  overlay_.links.send(peer, message);
}

void RingTime::tell_neighbours() {
  if (!running()) return;
  const Ring& ring = overlay_.ring;
  const PeerId before = ring.predecessor() ? ring.predecessor()->id : PeerId::None;
  const PeerId after = ring.successors().empty() ? PeerId::None : ring.successors().front().id;
  if (std::exchange(told_.first, before) != before) tell(before);
  if (std::exchange(told_.second, after) != after) tell(after);
}

}  // namespace chordd
