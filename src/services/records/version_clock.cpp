#include "services/records/version_clock.hpp"

#include <algorithm>

#include "proto/stored.pb.h"
#include "services/records/records.hpp"

namespace chordd {
namespace {

constexpr const char* ring_time_key = "ring_time";
constexpr Duration notable_jump = 1s;
constexpr auto furthest = static_cast<std::int64_t>(latest_time / 2);
/// Release 0.1 began at 1, so a time before 1990 owes nothing to any calendar.
constexpr auto earliest_by_calendar = static_cast<std::uint64_t>(Duration(std::chrono::years(20)).count());

}  // namespace

VersionClock::VersionClock(Overlay& overlay, PersistentState& persistent_state)
    : overlay_(overlay), env_(overlay.env), persistent_state_(persistent_state) {
  chord::stored::RingTime stored;
  if (parse(stored, env_.storage.load(ring_time_key)) && stored.has_offset_us() &&
      stored.offset_us() < furthest && stored.offset_us() > -furthest)
    offset_ = spread_offset_ = Duration(stored.offset_us());
  // Records without a time or a list of ranges are those of release 0.1, whose state.db was lost.
  const bool has_records = !env_.disk.scan(all_keys(), 1, false).empty();
  if (!running() && !has_records) persistent_state.set_upgrading(false);
  if (!running() && has_records && !env_.disk.find(range_table_key(), false))
    persistent_state.set_upgrading(true);
  if (!running() && has_records) observe(peek());
  overlay.links.on(this, &VersionClock::on_tick);
  // Before anything else that the link carries, so that no newcomer takes the store for empty.
  overlay.links.greeted.connect([this](const Greeting& greeting) {
    if (greeting.rtt > Duration::zero()) tell(greeting.contact.id);
  });
  overlay.ring.changed.connect([this] { tell_neighbours(); });
  overlay.edge_peers.gained.connect([this](const Contact& contact) { tell(contact.id); });
  overlay.uplink.gained.connect([this](const Contact& contact) { tell(contact.id); });
  overlay.links.interrupted.connect([this](PeerId peer) { tell(peer); });
}

std::uint64_t VersionClock::now() const {
  return offset_
             ? static_cast<std::uint64_t>(std::max((env_.disk.now() + *offset_).count(), Duration::rep{1}))
             : 0;
}

bool VersionClock::is_past_first_release() const {
  return now() >= earliest_by_calendar && !persistent_state_.upgrading();
}

std::uint64_t VersionClock::peek() const {
  if (now() >= earliest_by_calendar) return now();
  const std::int64_t calendar = std::clamp<std::int64_t>(env_.clock.calendar().count(), 1, furthest / 2);
  return std::max(now(), static_cast<std::uint64_t>(calendar));
}

void VersionClock::hear(std::uint64_t time, bool recorded) {
  if (time > 0 && !running() && !recorded) persistent_state_.set_upgrading(true);
  observe(time);
}

void VersionClock::set_upgrading(bool upgrading) {
  if (upgrading == persistent_state_.upgrading()) return;
  persistent_state_.set_upgrading(upgrading);
  for (const auto& [peer, edge] : overlay_.edge_peers.all()) tell(peer);
}

void VersionClock::observe(std::uint64_t time) {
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

std::uint64_t VersionClock::reserve(std::uint64_t count, std::uint64_t after) {
  const std::uint64_t first = std::max(peek(), after) + 1;
  observe(first + count);
  return first;
}

void VersionClock::on_tick(const Contact& from, const wire::Tick& message) {
  hear(message.time(), message.recorded());
  const auto& super_peer = overlay_.uplink.super_peer();
  if (message.recorded() && !overlay_.ring.member() && super_peer && super_peer->id == from.id)
    set_upgrading(false);
}

void VersionClock::tell(PeerId peer) {
  if (!running() || peer == PeerId::None) return;
  wire::Tick message;
  message.set_time(now());
  message.set_recorded(!persistent_state_.upgrading());
  overlay_.links.send(peer, message);
}

void VersionClock::tell_neighbours() {
  if (!running()) return;
  const Ring& ring = overlay_.ring;
  const PeerId before = ring.predecessor() ? ring.predecessor()->id : PeerId::None;
  const PeerId after = ring.successors().empty() ? PeerId::None : ring.successors().front().id;
  if (told_.first != before) {
    told_.first = before;
    tell(before);
  }
  if (told_.second != after) {
    told_.second = after;
    tell(after);
  }
}

}  // namespace chordd
