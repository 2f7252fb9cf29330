#include "services/channels/reliable_byte_stream.hpp"

#include <algorithm>

#include "services/messaging/recipient_queue.hpp"

namespace chordd {
namespace {

constexpr std::size_t segment_bytes = limits::bundle;
constexpr std::size_t receive_window = ChannelLoad::most_allowed;
constexpr std::size_t min_window = 64 * limits::kib;
constexpr std::size_t first_window = ChannelLoad::least_allowed;
/// Of delay in queues, beyond which the window shrinks.
constexpr Duration queueing_allowed = 200ms;
constexpr Duration queueing_allowed_while_typing = 10ms;
constexpr Duration typing_remembered = 30s;
constexpr std::size_t most_typed = 512;
constexpr Duration between_keystrokes = 3s;
/// Opening a connection, one short request and closing take fewer.
constexpr int keystrokes_that_count = 7;
constexpr std::size_t ack_bytes = 4 * segment_bytes;
constexpr Duration ack_delay = 10ms;
constexpr Duration max_interval = 1s;
constexpr std::size_t max_probes = 256;
constexpr int keepalives_per_timeout = 4;
/// Shorter segments are joined, so that their number is bounded like their bytes.
constexpr std::size_t small_segment = 512;

}  // namespace

ReliableByteStream::ReliableByteStream(Overlay& overlay, std::shared_ptr<ChannelLoad> load, std::uint64_t id,
                                       const Location& location, bool opener, Events events)
    : overlay_(overlay),
      env_(overlay.env),
      load_(std::move(load)),
      id_(id),
      location_(location),
      events_(std::move(events)),
      heard_(!opener),
      last_heard_(env_.now()),
      limit_(first_window),
      window_(first_window),
      timer_(env_.clock, [this] { on_timer(); }),
      ack_timer_(env_.clock, [this] { send({}, {}, Lane::Control); }) {
  timer_.after(env_.settings.channel_timeout / keepalives_per_timeout);
}

ReliableByteStream::~ReliableByteStream() {
  load_->held -= backlog() + (received_ - taken_);
}

void ReliableByteStream::relocate(const Location& location) {
  if (location.peer != location_.peer || location_ == location) return;
  location_ = location;
  absent_since_ = never;
  min_rtt_ = Duration::max();
  if (backlog() > 0) timer_.soon();
}

void ReliableByteStream::send(wire::Segment segment, const Payload& bytes, Lane lane) {
  if (ended_) return;
  segment.set_ack(received_);
  // One that has carried little is granted little, so that many idle ones cannot all fill up at once.
  const std::uint64_t earned = interactive_ ? first_window + taken_ : receive_window;
  granted_ = std::max(granted_, taken_ + std::min<std::uint64_t>(earned, load_->allowance()));
  segment.set_limit(granted_);
  segment.set_echo(std::exchange(echo_, 0));
  segment.set_opening(!heard_);
  // An acknowledgement that rides on a little data is not held up by it.
  if (lane == Lane::Control || backlog() <= segment_bytes) {
    unreported_ = 0;
    ack_timer_.cancel();
  }
  wire::Header header = header_for<wire::Segment>();
  header.set_data(lane == Lane::Data);
  segment.SerializeToString(header.mutable_meta());
  address_to(header, location_, id_);
  overlay_.router.send(std::move(header), bytes);
}

void ReliableByteStream::write(std::string bytes) {
  if (ended_ || bytes.empty()) return;
  if (backlog() == 0) {
    probe_backoff_.reset(overlay_.rpc.repeat_after());
    timer_.within(probe_backoff_.pause());
  }
  load_->held += bytes.size();
  for (Payload rest(std::move(bytes)); rest.size() > 0;) {
    const std::size_t size = std::min(rest.size(), segment_bytes);
    unacked_.push_back({written_, rest.first(size)});
    written_ += size;
    rest = rest.from(size);
  }
  transmit();
}

bool ReliableByteStream::is_typing() const {
  return interactive_ && backlog() <= most_typed;
}

void ReliableByteStream::note_keystroke() {
  const bool follows = env_.now() - std::exchange(last_keystroke_, env_.now()) < between_keystrokes;
  keystrokes_ = follows ? std::min(keystrokes_ + 1, keystrokes_that_count) : 1;
  if (keystrokes_ == keystrokes_that_count)
    load_->typing_until.obtain(location_.peer) = env_.now() + typing_remembered;
}

void ReliableByteStream::transmit() {
  for (; next_ < unacked_.size(); ++next_) {
    Sent& each = unacked_[next_];
    const std::uint64_t end = each.offset + each.bytes.size();
    if (end > limit_ || end > acked_ + window_) return;
    const bool again = each.offset < highest_sent_;
    env_.counters.segments_resent += again ? 1 : 0;
    each.time = again ? never : env_.now();
    highest_sent_ = std::max(highest_sent_, end);
    wire::Segment segment;
    segment.set_offset(each.offset);
    if (is_typing()) note_keystroke();
    // Only beside bulk, since it is traffic on the data lane that earns a direct link.
    const bool overtakes = is_typing() && load_->held > segment_bytes;
    send(std::move(segment), each.bytes, overtakes ? Lane::Control : Lane::Data);
  }
}

void ReliableByteStream::on_segment(const wire::Segment& segment, const Arrival& arrival) {
  if (ended_) return;
  if (segment.reset())
    return fail({ErrorCode::Unreachable,
                 interactive_
                     ? "has reset the connection"
                     : "has broken off: its program has given up or ended, or its peer has restarted"});
  heard_ = true;
  last_heard_ = env_.now();
  absent_since_ = never;
  relocate(arrival.origin());
  const auto before = std::pair(acked_, received_);
  if (arrival.payload.size() > 0) on_bytes(segment.offset(), arrival.payload);
  on_ack(segment);
  if (segment.probe() != 0) {
    echo_ = segment.probe();
    send({}, {}, Lane::Control);
  }
  if (before != std::pair(acked_, received_)) events_.progressed();
}

void ReliableByteStream::adjust_window(const Sent& acknowledged) {
  const std::size_t size = acknowledged.bytes.size();
  // On a slow path a short segment is much quicker than a full one, and says nothing of the queues.
  if (acknowledged.time == never || size < segment_bytes / 2) return;
  const Duration rtt = env_.now() - acknowledged.time;
  min_rtt_ = std::min(min_rtt_, rtt);
  const TimePoint* typing_until = load_->typing_until.find(location_.peer);
  const Duration allowed = typing_until != nullptr && env_.now() < *typing_until
                               ? min_rtt_ / 4 + ack_delay + queueing_allowed_while_typing
                               : min_rtt_ + queueing_allowed;
  window_ =
      std::clamp(rtt > min_rtt_ + allowed ? window_ - size / 2 : window_ + size, min_window, receive_window);
}

void ReliableByteStream::on_ack(const wire::Segment& segment) {
  if (segment.ack() > highest_sent_) {
    ++env_.counters.frames_malformed;
    return;
  }
  limit_ = std::max(limit_, segment.limit());
  for (; !unacked_.empty() && acked_ + unacked_.front().bytes.size() <= segment.ack(); unacked_.pop_front()) {
    const Sent& each = unacked_.front();
    acked_ += each.bytes.size();
    load_->held -= each.bytes.size();
    next_ -= std::min<std::size_t>(next_, 1);
    probe_backoff_.reset(overlay_.rpc.repeat_after());
    timer_.after(probe_backoff_.pause());
    adjust_window(each);
  }
  if (const auto probe = probed_.find(segment.echo()); probe != probed_.end()) {
    const bool lost = acked_ < probe->second;
    probed_.erase(probed_.begin(), lost ? probed_.end() : std::next(probe));
    if (lost) {
      next_ = 0;
      window_ = std::max(window_ / 2, min_window);
    }
  }
  transmit();
}

void ReliableByteStream::on_bytes(std::uint64_t offset, const Payload& bytes) {
  acknowledge(bytes.size());
  const bool fits = bytes.size() <= segment_bytes && offset <= taken_ + receive_window - bytes.size();
  if (offset < received_ || !fits) return;
  if (offset > received_) {
    if (early_bytes_ < receive_window && early_.emplace(offset, bytes.owned()).second)
      early_bytes_ += bytes.size() + limits::bundle_overhead;
    return;
  }
  const auto append = [this](const Payload& next) {
    received_ += next.size();
    load_->held += next.size();
    if (arrived_.empty() || arrived_.back().size() + next.size() > small_segment)
      return arrived_.push_back(next.owned());
    arrived_.back() = Payload(std::string(arrived_.back().view()).append(next.view()));
  };
  append(bytes);
  for (; !early_.empty() && early_.begin()->first <= received_; early_.erase(early_.begin())) {
    early_bytes_ -= early_.begin()->second.size() + limits::bundle_overhead;
    if (early_.begin()->first == received_) append(early_.begin()->second);
  }
}

std::optional<Payload> ReliableByteStream::take() {
  if (arrived_.empty()) return std::nullopt;
  Payload bytes = std::move(arrived_.front());
  arrived_.pop_front();
  // Only a sender that may be running out of room needs to hear of this.
  if (received_ - taken_ > (granted_ - std::min(granted_, taken_)) / 4) acknowledge(bytes.size());
  load_->held -= bytes.size();
  taken_ += bytes.size();
  return bytes;
}

void ReliableByteStream::acknowledge(std::size_t bytes) {
  unreported_ += bytes;
  ack_timer_.within(unreported_ >= ack_bytes ? Duration::zero() : ack_delay);
}

void ReliableByteStream::on_bounce(const wire::Bounce& bounce) {
  if (ended_ || RingId{bounce.target().ring_id()} != location_.ring_id) return;
  timer_.within(overlay_.rpc.repeat_after() / 4);
  if (bounce.reason() != wire::Bounce::NOBODY_THERE) return;
  absent_since_ = std::min(absent_since_, env_.now());
  if (heard_ || env_.now() - absent_since_ < max_absence(overlay_)) return events_.stalled();
  fail({ErrorCode::Unreachable, "is unreachable: it has stopped or is cut off"});
}

void ReliableByteStream::on_timer() {
  if (ended_) return;
  const Duration timeout = std::max(env_.settings.channel_timeout, 8 * overlay_.rpc.rto());
  const Duration silence = env_.now() - last_heard_;
  if (silence >= timeout) {
    reset();
    return events_.failed({ErrorCode::Unreachable, "has fallen silent"});
  }
  const Duration keepalive = env_.settings.channel_timeout / keepalives_per_timeout;
  if (backlog() == 0 && silence < keepalive) return timer_.after(keepalive - silence);

  const bool unanswered = !probed_.empty() && probed_.rbegin()->first == probes_;
  if (probed_.size() == max_probes) probed_.erase(std::prev(probed_.end()));
  probed_[++probes_] = next_ < unacked_.size() ? unacked_[next_].offset : written_;
  wire::Segment probe;
  probe.set_probe(probes_);
  send(std::move(probe), {}, Lane::Data);
  probe_backoff_.grow({overlay_.rpc.repeat_after(), max_interval, 1.5});
  timer_.after(probe_backoff_.pause());
  if (unanswered) events_.stalled();
}

void ReliableByteStream::reset() {
  wire::Segment segment;
  segment.set_reset(true);
  send(std::move(segment), {}, Lane::Control);
  ended_ = true;
}

void ReliableByteStream::fail(const Error& error) {
  ended_ = true;
  events_.failed(error);
}

}  // namespace chordd
