#include "sim/tcp_link.hpp"

#include <algorithm>

#include "core/limits.hpp"
#include "sim/endpoint.hpp"

namespace chordd::sim {
namespace {

constexpr std::size_t piece_size = 16 * limits::kib;
constexpr std::size_t packet_payload = 1448;
/// IPv4 and TCP with timestamps; and what TLS adds to a record.
constexpr std::size_t packet_overhead = 52;
constexpr std::size_t record_overhead = 22;
constexpr std::size_t syn_size = 60;
constexpr std::uint64_t punched_bytes_per_second = 1'000'000;
constexpr Duration min_retransmission = 200ms;
constexpr Duration max_retransmission = 2min;
/// Client hello; the server's flight; the client's, with its proof; the server's proof.
constexpr std::array<std::size_t, 4> handshake_sizes{200, 620, 470, 45};

std::size_t index(Lane lane) {
  return static_cast<std::size_t>(lane);
}

std::size_t bound_of(Lane lane) {
  return lane == Lane::Control ? 0 : 1;
}

}  // namespace

Duration TcpLink::delay(std::size_t side) const {
  return network_.delays(ends_.at(side).station->number, ends_.at(1 - side).station->number);
}

std::uint64_t TcpLink::bytes_per_second() const {
  const std::uint64_t usual = network_.bytes_per_second;
  return punched_ && (usual == 0 || usual > punched_bytes_per_second) ? punched_bytes_per_second : usual;
}

void TcpLink::connect(LinkId id, const Address& address) {
  ends_[0].id = id;
  ends_[1].station = network_.find(*ends_[0].station, address.host);
  const Station* to = ends_[1].station;
  if (to != nullptr && to->dials_lost > 0 && network_.random.chance(to->dials_lost)) return;
  if (to != nullptr) return send_syn(1s);
  ends_[1].station = ends_[0].station;
  fail_dial(10ms, make_error(ErrorCode::Unreachable, "cannot resolve {}", address.host));
}

void TcpLink::send_syn(Duration retry_after) {
  if (ends_[0].id == LinkId::None) return;
  network_.upkeep_bytes += syn_size;
  const Station& from = *ends_[0].station;
  const Station& to = *ends_[1].station;
  const bool lost =
      network_.loss > 0 && (network_.random.chance(network_.loss) || network_.random.chance(network_.loss));
  const bool closed = to.behind_nat || (network_.dial_barrier && network_.dial_barrier(from, to));
  if (lost || (closed && &to != &from && !punched_) || network_.blocked(from, to) ||
      network_.blocked(to, from)) {
    return network_.scheduler.after(retry_after, [self = shared_from_this(), retry_after] {
      self->send_syn(std::min(2 * retry_after, max_retransmission));
    });
  }
  network_.scheduler.after(delay(0), [self = shared_from_this()] { self->on_syn(); });
}

/// The kernel answers this, even for a frozen process.
void TcpLink::on_syn() {
  network_.upkeep_bytes += syn_size;
  if (ends_[1].station->endpoint() == nullptr)
    return fail_dial(delay(1), {ErrorCode::Unreachable, "Connection refused"});
  network_.scheduler.after(delay(1), [self = shared_from_this()] {
    if (self->ends_[0].id != LinkId::None) self->launch(0, {.kind = Kind::Handshake}, handshake_sizes[0]);
  });
}

void TcpLink::fail_dial(Duration after, const Error& error) {
  failure_ = error;
  ends_[1].in_flight.push_back({.kind = Kind::Reset, .arrival = network_.scheduler.now() + after});
  drain_at(ends_[1].in_flight.back().arrival, 1);
}

bool TcpLink::send(std::size_t side, Lane lane, std::string_view header, const Payload& payload) {
  End& end = ends_.at(side);
  Segment segment{Kind::Frame, lane, std::string(header), payload.owned()};
  const std::size_t size = segment.count = segment.size();
  if (!end.open || end.undelivered.at(bound_of(lane)) + size > limits::link_queue) return false;
  end.undelivered.at(bound_of(lane)) += size;
  // A limit may have been lifted with frames still queued, which this one must not overtake.
  if (bytes_per_second() == 0 && !end.transmitting) {
    launch(side, std::move(segment), size);
    return true;
  }
  auto& [control, data, background] = end.unsent;
  if (background.empty()) {
    end.right_of_way.reset();
  } else if (lane == Lane::Data && !end.right_of_way.may_overtake(size)) {
    data.splice(data.end(), background);
  }
  end.unsent.at(index(lane)).push_back(std::move(segment));
  if (!end.transmitting) transmit(side);
  return true;
}

void TcpLink::transmit(std::size_t side) {
  End& end = ends_.at(side);
  auto* const lane = std::ranges::find_if(end.unsent, [](const auto& each) { return !each.empty(); });
  end.transmitting = lane != end.unsent.end();
  if (!end.transmitting) return;
  Segment& head = lane->front();
  const std::size_t bytes = head.lane == Lane::Control ? head.count : std::min(head.count, piece_size);
  head.count -= bytes;
  Segment leaving{Kind::Piece, head.lane};
  if (head.count == 0) {
    leaving = std::move(head);
    lane->pop_front();
  }
  const auto rate = static_cast<double>(bytes_per_second());
  const Duration takes = rate == 0 ? Duration::zero() : scaled(1s, static_cast<double>(bytes) / rate);
  network_.scheduler.after(takes, [self = shared_from_this(), side, leaving = std::move(leaving), bytes] {
    self->launch(side, leaving, bytes);
    self->transmit(side);
  });
}

void TcpLink::launch(std::size_t side, Segment segment, std::size_t bytes) {
  End& end = ends_.at(side);
  const Duration now = network_.scheduler.now();
  // Frames of one instant share a write, and so a record, a packet and its acknowledgement.
  const bool new_write = end.last_write != now;
  end.last_write = now;
  const std::size_t packets = bytes / packet_payload + (new_write ? 1 : 0);
  const std::size_t overhead =
      (packets + (packets + 1) / 2) * packet_overhead + (new_write ? record_overhead : 0);
  (segment.lane == Lane::Control ? network_.upkeep_bytes : network_.data_bytes) += bytes + overhead;

  Duration held_up{};
  for (std::size_t packet = 0; network_.loss > 0 && packet < packets; ++packet) {
    Duration waited{};
    Duration timeout = min_retransmission + delay(0) + delay(1);
    for (; timeout < max_retransmission && network_.random.chance(network_.loss); timeout *= 2)
      waited += timeout;
    held_up = std::max(held_up, waited);
  }
  segment.arrival = now + delay(side) + held_up;
  const bool follows = !end.in_flight.empty() && end.in_flight.back().arrival >= segment.arrival;
  if (follows) segment.arrival = end.in_flight.back().arrival;
  if (!follows) drain_at(segment.arrival, side);
  end.in_flight.push_back(std::move(segment));
}

void TcpLink::drain_at(Duration time, std::size_t side) {
  network_.scheduler.at(time, [self = shared_from_this(), side] { self->drain(side); });
}

void TcpLink::drain(std::size_t side) {
  End& from = ends_.at(side);
  const Station& reader = *ends_.at(1 - side).station;
  const Duration now = network_.scheduler.now();
  while (!from.in_flight.empty() && from.in_flight.front().arrival <= now && now >= from.stalled_until) {
    if (cut_) return from.in_flight.clear();
    if (network_.blocked(*from.station, reader)) {
      // A reset is sent once; everything else until it gets through.
      std::erase_if(from.in_flight, [](const Segment& segment) { return segment.kind == Kind::Reset; });
      if (from.id == LinkId::None) return from.in_flight.clear();
      if (!from.blocked_since) network_.note_blocked(shared_from_this());
      from.blocked_since = from.blocked_since.value_or(now);
      return;
    }
    if (reader.frozen) {
      if (!from.noted_unread) {
        from.noted_unread = true;
        network_.note_unread(reader, shared_from_this());
      }
      return;
    }
    const Segment segment = std::move(from.in_flight.front());
    from.in_flight.pop_front();
    if (segment.kind == Kind::Frame) from.undelivered.at(bound_of(segment.lane)) -= segment.size();
    receive(1 - side, segment);
  }
}

void TcpLink::receive(std::size_t side, const Segment& segment) {
  End& to = ends_.at(side);
  // A partition may have swallowed the resets. The link must not go on, less what was under way.
  if (failure_ && segment.kind != Kind::Reset) launch(side, {.kind = Kind::Reset}, 0);
  if (segment.kind == Kind::Reset || failure_)
    return end(side, failure_.value_or(Error{ErrorCode::Unreachable, "Connection reset"}));
  if (segment.kind == Kind::Fin) return end(side, std::nullopt);
  if (side == 1 && !accepted_) {
    accepted_ = true;
    if (to.station->endpoint() != nullptr) to.id = to.station->endpoint()->adopt(shared_from_this(), 1);
  }
  if (to.id == LinkId::None) {
    if (to.in_flight.empty() && !to.transmitting) launch(side, {.kind = Kind::Reset}, 0);
    return;
  }
  if (segment.kind == Kind::Handshake) return shake_hands(side, segment.count);
  TransportEvents& events = to.station->endpoint()->events();
  events.on_activity(to.id);
  if (segment.kind == Kind::Piece || to.id == LinkId::None) return;
  const auto when = static_cast<std::uint64_t>(network_.scheduler.now().count());
  const std::uint64_t between = ends_.at(1 - side).station->number << 32U | to.station->number;
  network_.digest = fold(fold(mix(network_.digest + when) + between, segment.header), segment.payload.view());
  events.on_frame(to.id, segment.header, segment.payload);
}

void TcpLink::shake_hands(std::size_t side, std::size_t step) {
  End& end = ends_.at(side);
  Endpoint& endpoint = *end.station->endpoint();
  end.key = endpoint.public_key();
  if (endpoint.gate != nullptr) end.grant = endpoint.gate->own_grant();
  if (step + 1 < handshake_sizes.size()) {
    launch(side, {.kind = Kind::Handshake, .count = step + 1}, handshake_sizes.at(step + 1));
  }
  if (step < 2) return;
  const End& other = ends_.at(1 - side);
  const bool share_key = end.station->has_network_key && other.station->has_network_key;
  if (endpoint.gate != nullptr &&
      endpoint.gate->judge(other.key, other.grant, share_key) != Gate::Verdict::Admitted) {
    // A daemon tells only one that has dialled it.
    const Endpoint* dialler = side == 1 ? other.station->endpoint() : nullptr;
    if (dialler != nullptr && dialler->gate != nullptr)
      dialler->gate->hear_revocation(endpoint.gate->revocation_of(other.key));
    const auto keep_alive = shared_from_this();
    this->end(side, Error{ErrorCode::Refused, "refused"});
    return close(side, true);
  }
  end.open = true;
  Address remote = other.station->address();
  if (side == 1)
    remote.port = static_cast<std::uint16_t>(32'768 + static_cast<std::uint64_t>(end.id) % 28'000);
  endpoint.events().on_open(end.id, {other.key, remote, punched_});
}

void TcpLink::end(std::size_t side, const std::optional<Error>& error) {
  End& ending = ends_.at(side);
  const LinkId id = std::exchange(ending.id, LinkId::None);
  const bool known_above = ending.open || side == 0;
  ending.open = false;
  if (id == LinkId::None) return;
  ending.unsent = {};
  ending.station->endpoint()->forget(id);
  if (known_above) ending.station->endpoint()->events().on_close(id, error);
}

void TcpLink::close(std::size_t side, bool abort) {
  End& end = ends_.at(side);
  end.id = LinkId::None;
  end.open = false;
  if (side == 0 && end.last_write == Duration::min()) return;
  if (abort) end.unsent = {};
  const Segment last{abort ? Kind::Reset : Kind::Fin};
  if (end.transmitting) {
    end.unsent.back().push_back(last);
  } else {
    launch(side, last, 0);
  }
}

void TcpLink::reset() {
  failure_ = Error{ErrorCode::Unreachable, "Connection reset"};
  for (std::size_t side = 0; side < 2; ++side) {
    ends_.at(side).unsent = {};
    ends_.at(side).in_flight.clear();
    launch(side, {.kind = Kind::Reset}, 0);
  }
}

void TcpLink::stall(Duration duration) {
  for (std::size_t side = 0; side < 2; ++side) {
    Duration& until = ends_.at(side).stalled_until;
    until = std::max(until, network_.scheduler.now() + duration);
    drain_at(until, side);
  }
}

void TcpLink::unblock() {
  for (std::size_t side = 0; side < 2; ++side) {
    End& end = ends_.at(side);
    if (!end.blocked_since) continue;
    // TCP doubles its pause each time, so the next try is as far off as the outage is old, at most.
    const Duration outage = network_.scheduler.now() - *std::exchange(end.blocked_since, std::nullopt);
    const Duration pause = network_.random.between({}, std::min(outage, max_retransmission));
    end.stalled_until = std::max(end.stalled_until, network_.scheduler.now() + pause);
    drain_at(end.stalled_until, side);
  }
}

void TcpLink::resume() {
  for (std::size_t side = 0; side < 2; ++side) {
    if (ends_.at(side).noted_unread) {
      ends_.at(side).noted_unread = false;
      drain_at(network_.scheduler.now(), side);
    }
  }
}

}  // namespace chordd::sim
