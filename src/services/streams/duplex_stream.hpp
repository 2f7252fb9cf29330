#pragma once

#include <memory>

#include "services/channels/end_to_end_session.hpp"
#include "services/streams/stream_end.hpp"

namespace chordd {

/// Either end of a stream between two programs, over one channel.
class DuplexStream final : public StreamEnd {
 public:
  /// `other` is the other end's name as the program knows it. The end that opens it waits so long to be
  /// accepted; the other end passes no time.
  DuplexStream(Clock& clock, std::shared_ptr<EndToEndSession> session, std::string other,
               std::optional<Duration> accept_within);
  DuplexStream(const DuplexStream&) = delete;
  DuplexStream& operator=(const DuplexStream&) = delete;
  ~DuplexStream() override;

  /// As in TCP: small writes go ahead of bulk, and a failure is told at once, whatever is unread or
  /// unwritten.
  void act_as_connection();

  bool writable() const override { return true; }
  bool ready() const override;
  void write(std::string_view bytes) override;
  void finish() override;
  void resume() override { session_->resume(); }
  void confirm() override;

 private:
  bool on_note(const wire::Note& note, const Payload& payload);
  void on_failed(const Error& error);
  void settle(const Result<void>& result);

  std::shared_ptr<EndToEndSession> session_;
  std::string other_;
  bool opening_;
  bool is_connection_ = false;
  /// The other end must confirm that it has read to the end.
  bool wrote_ = false;
  bool finished_ = false;
  bool settled_ = false;
  bool ended_ = false;
  std::optional<Error> failure_;
  Timer accept_timer_;
  Timer settle_timer_;
};

/// Why a stream was not taken up.
Error not_accepted(const std::string& name);

}  // namespace chordd
