#pragma once

#include <deque>
#include <list>
#include <memory>

#include "services/channels/end_to_end_sessions.hpp"
#include "services/streams/stream_end.hpp"

namespace chordd {

/// How far the sender of a multicast stream may be ahead of what a receiver's program has taken.
inline constexpr std::size_t multicast_window = 2 * limits::mib;

/// AES-GCM allows about 390 GB under one key, so a stream changes its key after each epoch of so many bytes.
inline constexpr std::uint64_t bytes_per_epoch = std::uint64_t{256} << 30U;
std::string key_for_epoch(const std::string& key, std::uint64_t epoch);

inline std::size_t chunk_weight(const Payload& chunk) {
  return chunk.size() + limits::bundle_overhead;
}

/// The sending end of a stream to several names. Its chunks are sealed with a key of its own and multicast,
/// so each crosses a shared link once. A channel to each receiver carries the key, its progress, and what it
/// lost.
class MulticastSender final : public StreamEnd {
 public:
  MulticastSender(Overlay& overlay, EndToEndSessions& sessions, const std::vector<std::string>& names,
                  const std::string& channel, Duration timeout);
  MulticastSender(const MulticastSender&) = delete;
  MulticastSender& operator=(const MulticastSender&) = delete;
  ~MulticastSender() override;

  bool writable() const override { return true; }
  bool ready() const override { return sent_ == base_ + chunks_.size(); }
  void write(std::string_view bytes) override;
  void finish() override;
  void resume() override {}
  void confirm() override {}

 private:
  struct Receiver {
    std::string name;
    std::shared_ptr<EndToEndSession> session;
    bool accepted = false;
    std::uint64_t have = 0;
    std::uint64_t consumed = 0;
    /// Up to here, its channel has been given what it lost.
    std::uint64_t repaired = 0;
    bool polled = false;
    TimePoint last_arrival;
    TimePoint last_consumed;
  };

  using Receivers = std::list<Receiver>;

  void on_note(Receivers::iterator receiver, const wire::Note& note);
  void on_progress(Receiver& receiver, const wire::Note::Progress& progress);
  void retire(Receivers::iterator receiver, const Result<void>& result);
  void advance();
  void transmit();
  void watch();

  Overlay& overlay_;
  Environment& env_;
  wire::Note::Open open_;
  Receivers receivers_;
  chord::Receipt receipt_;
  bool opening_ = true;
  bool finished_ = false;
  bool end_sent_ = false;
  bool settled_ = false;
  /// From the chunk numbered `base_` on; those before `sent_` weigh `sent_weight_`.
  std::deque<Payload> chunks_;
  std::uint64_t base_ = 0;
  std::uint64_t sent_ = 0;
  std::size_t sent_weight_ = 0;
  std::uint64_t bytes_sealed_ = 0;
  Timer accept_timer_;
  Timer advance_timer_;
  Timer watch_timer_;
};

}  // namespace chordd
