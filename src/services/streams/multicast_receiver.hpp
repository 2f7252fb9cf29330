#pragma once

#include <map>
#include <memory>

#include "services/channels/end_to_end_session.hpp"
#include "services/streams/stream_end.hpp"

namespace chordd {

/// A receiving end of a stream to several names: puts the chunks of a MulticastSender in order.
class MulticastReceiver final : public StreamEnd {
 public:
  MulticastReceiver(Environment& env, std::shared_ptr<EndToEndSession> session, std::string key);
  MulticastReceiver(const MulticastReceiver&) = delete;
  MulticastReceiver& operator=(const MulticastReceiver&) = delete;
  ~MulticastReceiver() override { session_->close(); }

  bool writable() const override { return false; }
  bool ready() const override { return true; }
  void write(std::string_view /*bytes*/) override {}
  void finish() override { settle_timer_.soon(); }
  void resume() override { hand_over_timer_.soon(); }
  void confirm() override;

  void on_sealed(std::uint64_t number, std::uint64_t epoch, std::string_view sealed);

 private:
  void on_note(const wire::Note& note, const Payload& payload);
  void on_chunk(std::uint64_t number, const Payload& chunk);
  void hand_over();
  void report(std::optional<std::uint64_t> polled);

  Environment& env_;
  std::shared_ptr<EndToEndSession> session_;
  std::string key_;
  /// Those that the program has not taken, with or without a gap before them.
  std::map<std::uint64_t, Payload> chunks_;
  std::size_t weight_ = 0;
  std::uint64_t have_ = 0;
  std::uint64_t consumed_ = 0;
  std::size_t unreported_ = 0;
  std::optional<std::uint64_t> count_;
  std::optional<Error> failure_;
  bool ended_ = false;
  Timer hand_over_timer_;
  Timer report_timer_;
  Timer settle_timer_;
};

}  // namespace chordd
