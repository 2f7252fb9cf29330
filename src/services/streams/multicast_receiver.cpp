#include "services/streams/multicast_receiver.hpp"

#include "services/streams/multicast_sender.hpp"

namespace chordd {
namespace {

constexpr Duration report_delay = 20ms;
constexpr std::size_t report_weight = multicast_window / 8;

}  // namespace

MulticastReceiver::MulticastReceiver(Environment& env, std::shared_ptr<EndToEndSession> session,
                                     std::string key)
    : env_(env),
      session_(std::move(session)),
      key_(std::move(key)),
      hand_over_timer_(env.clock, [this] { hand_over(); }),
      report_timer_(env.clock, [this] { report(std::nullopt); }),
      settle_timer_(env.clock, [this] { reader.settled({}); }) {
  session_->user = {.on_note =
                        [this](const wire::Note& note, const Payload& payload) {
                          on_note(note, payload);
                          return true;
                        },
                    .on_failed =
                        [this](const Error& error) {
                          failure_ = error;
                          hand_over();
                        }};
  session_->resume();
}

void MulticastReceiver::on_sealed(std::uint64_t number, std::uint64_t epoch, std::string_view sealed) {
  if (number < have_ || chunks_.contains(number)) return;
  auto plain = env_.cryptography.unseal(key_for_epoch(key_, epoch), number, sealed);
  if (plain) {
    on_chunk(number, Payload(std::move(*plain)));
  } else {
    ++env_.counters.frames_malformed;
  }
}

void MulticastReceiver::on_note(const wire::Note& note, const Payload& payload) {
  if (note.has_data()) on_chunk(note.data(), payload);
  if (note.has_poll()) report(note.poll());
  if (note.has_end() && !count_) count_ = note.end();
  hand_over_timer_.soon();
}

void MulticastReceiver::on_chunk(std::uint64_t number, const Payload& chunk) {
  // An honest sender stays within the window.
  const bool fits = chunk.size() > 0 && chunk.size() <= limits::bundle && weight_ < 2 * multicast_window;
  if (number < have_ || !fits || !chunks_.emplace(number, chunk.owned()).second) return;
  weight_ += chunk_weight(chunk);
  while (chunks_.contains(have_)) ++have_;
  report_timer_.within(report_delay);
  hand_over_timer_.soon();
}

void MulticastReceiver::hand_over() {
  if (ended_) return;
  for (; consumed_ < have_ && consumed_ != count_; ++consumed_, chunks_.erase(chunks_.begin())) {
    const Payload& chunk = chunks_.begin()->second;
    if (!reader.bytes(chunk)) return;
    weight_ -= chunk_weight(chunk);
    unreported_ += chunk_weight(chunk);
    report_timer_.within(unreported_ >= report_weight ? Duration::zero() : report_delay);
  }
  ended_ = consumed_ == count_ || failure_;
  if (ended_) reader.ended(consumed_ == count_ ? Result<void>() : *failure_);
}

void MulticastReceiver::report(std::optional<std::uint64_t> polled) {
  report_timer_.cancel();
  unreported_ = 0;
  wire::Note note;
  note.mutable_progress()->set_have(have_);
  note.mutable_progress()->set_consumed(consumed_);
  if (polled) note.mutable_progress()->set_polled(*polled);
  session_->send(note);
}

void MulticastReceiver::confirm() {
  wire::Note note;
  note.set_done(true);
  if (consumed_ == count_) session_->send(note);
}

}  // namespace chordd
