#include "services/nat/direct_path.hpp"

#include "proto/direct.pb.h"

namespace chordd {
namespace {

constexpr std::size_t mark_bytes = 64 * limits::kib;
constexpr Duration mark_delay = 50ms;
/// A packet lost on a punched link costs a second, so the relay takes over much sooner there.
constexpr Duration echo_grace = 400ms;
constexpr Duration punched_echo_grace = 100ms;
constexpr double min_punched_bytes_per_second = 1'000'000;
/// A punched link with this much under way is not keeping up; and this much in a second keeps it unused.
constexpr std::size_t bulk_bytes = 192 * limits::kib;
/// The same for a while after it has stalled.
constexpr std::size_t lossy_bulk_bytes = 16 * limits::kib;
constexpr Duration lossy_for = 5min;
constexpr Duration first_look = 200ms;
constexpr Duration bulk_lasts = 2s;
/// A fence may be behind a whole window of bulk on a slow relay.
constexpr Duration relay_drains = 1min;

}  // namespace

DirectPath::DirectPath(Overlay& overlay, const Location& location, bool punched)
    : overlay_(overlay),
      env_(overlay.env),
      location_(location),
      punched_(punched),
      last_used_(env_.now()),
      second_begun_(env_.now()),
      fence_timer_(env_.clock, [this] { fence(); }),
      mark_timer_(env_.clock, [this] { mark(); }),
      overdue_timer_(env_.clock, [this] {
        lossy_until_ = env_.now() + lossy_for;
        fall_back();
      }) {
  // The serials of an earlier path over the same link must not match.
  open_mark_.serial = env_.random.next() / 2;
  fence_timer_.after(punched ? first_look : Duration::zero());
}

bool DirectPath::link_works() const {
  return overlay_.links.linked(location_.peer) != nullptr && !overlay_.links.doubtful(location_.peer);
}

void DirectPath::note_load(std::size_t bytes) {
  last_used_ = env_.now();
  if (last_used_ - second_begun_ >= 1s) {
    second_begun_ = last_used_;
    bytes_this_second_ = 0;
  }
  bytes_this_second_ += bytes;
  if (punched_ && state_ == State::Relaying && bytes_this_second_ > bulk_bytes)
    fence_timer_.after(bulk_lasts);
}

bool DirectPath::take(wire::Header& header, const Payload& payload) {
  if (link_works()) header.mutable_route()->mutable_to(0)->set_ring_id(location_.ring_id.value);
  const std::size_t room = !punched_                   ? limits::link_queue
                           : env_.now() < lossy_until_ ? lossy_bulk_bytes
                                                       : bulk_bytes;
  if (state_ != State::Relaying && (bytes_ + payload.size() > room || !link_works())) fall_back();
  note_load(payload.size());
  if (state_ == State::Direct) return transmit(header, payload);
  if (state_ == State::Relaying || !header.data()) return false;
  bytes_ += frames_.emplace_back(Frame{header, payload.owned()}).weight();
  return true;
}

void DirectPath::fence() {
  if (!link_works() || !marks_.empty()) return fence_timer_.after(bulk_lasts);
  state_ = State::Fencing;
  fence_request_.cancel();
  overlay_.rpc.ask<wire::Reply>(Rpc::Addressee(location_).as_data(), wire::Fence(),
                                2 * overlay_.rpc.rto() + (punched_ ? 0s : relay_drains), fence_request_,
                                [this](const auto& answer) { on_fenced(static_cast<bool>(answer)); });
}

void DirectPath::on_fenced(bool passed) {
  if (state_ != State::Fencing) return;
  if (!passed) {
    fall_back();
    // The other end may have moved, which its echo would say.
    if (link_works() && marks_.empty()) mark();
    return;
  }
  state_ = State::Direct;
  bytes_ = 0;
  for (Frame& frame : std::exchange(frames_, {})) {
    if (state_ != State::Direct || !transmit(frame.header, frame.payload))
      overlay_.router.relay(std::move(frame.header), frame.payload);
  }
}

bool DirectPath::transmit(wire::Header& header, const Payload& payload) {
  header.mutable_route()->set_hops(1);
  const bool sent = overlay_.links.send(location_.peer, header, payload);
  header.mutable_route()->set_hops(0);
  if (!sent) {
    fall_back();
    return false;
  }
  const std::size_t weight = frames_.emplace_back(Frame{header, payload.owned()}).weight();
  bytes_ += weight;
  open_mark_.bytes += weight;
  ++open_mark_.frames;
  if (open_mark_.bytes >= (punched_ ? lossy_bulk_bytes / 4 : mark_bytes)) {
    mark();
  } else {
    mark_timer_.within(mark_delay);
  }
  return true;
}

void DirectPath::mark() {
  mark_timer_.cancel();
  wire::Mark message;
  message.set_serial(open_mark_.serial);
  wire::Header header = header_for<wire::Mark>();
  header.set_data(true);
  overlay_.links.send(location_.peer, header, encode(message));
  open_mark_.sent = env_.now();
  marks_.push_back(std::exchange(open_mark_, {message.serial() + 1}));
  if (marks_.size() == 1) watch_marks();
}

void DirectPath::watch_marks() {
  const PeerLinkState* remote = overlay_.links.linked(location_.peer);
  if (marks_.empty() || state_ != State::Direct) return overdue_timer_.cancel();
  if (remote == nullptr) return overdue_timer_.soon();
  const Mark& oldest = marks_.front();
  const Duration transfer = punched_
                                ? scaled(1s, static_cast<double>(oldest.bytes) / min_punched_bytes_per_second)
                                : timing::on_slowest_link(oldest.bytes);
  overdue_timer_.at(std::max(oldest.sent, last_echo_) + (punched_ ? punched_echo_grace : echo_grace) +
                    remote->failure_detector.rtt.allowance() + transfer);
}

void DirectPath::on_echo(std::uint64_t serial) {
  if (serial >= open_mark_.serial) return;
  for (; !marks_.empty() && marks_.front().serial <= serial; marks_.pop_front()) {
    last_echo_ = env_.now();
    if (state_ != State::Direct) continue;
    frames_.erase(frames_.begin(), frames_.begin() + static_cast<std::ptrdiff_t>(marks_.front().frames));
    bytes_ -= marks_.front().bytes;
  }
  watch_marks();
}

void DirectPath::fall_back() {
  const bool were_sent = state_ == State::Direct;
  state_ = State::Relaying;
  if (open_mark_.frames > 0 && link_works()) mark();
  open_mark_ = {open_mark_.serial};
  mark_timer_.cancel();
  overdue_timer_.cancel();
  fence_timer_.after(bulk_lasts);
  bytes_ = 0;
  for (Frame& frame : std::exchange(frames_, {})) {
    frame.header.mutable_route()->set_copy(were_sent);
    frame.header.mutable_route()->mutable_to(0)->set_ring_id(location_.ring_id.value);
    overlay_.router.relay(std::move(frame.header), frame.payload);
  }
}

}  // namespace chordd
