#pragma once

#include <deque>
#include <functional>
#include <memory>

#include "core/framing.hpp"
#include "services/channels/reliable_byte_stream.hpp"

namespace chordd {

/// Notes between two peers, exactly once and in order, inside a session that relays can neither read nor
/// forge. Channels makes it, finds the other peer and checks its key.
class EndToEndSession : public std::enable_shared_from_this<EndToEndSession> {
 public:
  /// None is called from inside a call to the channel, nor after `close` or `abort`.
  struct User {
    /// False leaves the note, and all after it, until `resume`.
    std::function<bool(const wire::Note&, const Payload&)> on_note;
    /// The backlog has shrunk.
    std::function<void()> on_room;
    /// The last call; all that had arrived has been handed over.
    std::function<void(const Error&)> on_failed;
  };

  EndToEndSession(Overlay& overlay, std::shared_ptr<ChannelLoad> load, std::uint64_t id, bool opener);

  void send(const wire::Note& note, std::string_view payload = {});
  /// Sent and not yet at the other peer. Its user bounds that.
  std::size_t backlog() const { return unsent_.size() + (byte_stream_ ? byte_stream_->backlog() : 0); }
  /// Whether a user with no bound of its own is to send more.
  bool has_room() const { return backlog() < load_->allowance(); }
  /// See ReliableByteStream.
  void make_interactive();
  /// Its user may not have been told yet.
  bool failed() const { return failure_.has_value(); }
  const Error& failure() const { return *failure_; }
  void resume() { work_timer_.soon(); }
  /// Ends it once all that was sent has arrived, or nothing has for channel.timeout.
  void close();
  void abort();
  /// Tells the opener why, and closes.
  void refuse(const Error& error);

  /// The other peer: its name once that is known, and where it is once the channel is connected.
  const Name& name() const { return name_; }
  /// Of the key that it has proved, once it is admitted or refused.
  std::string fingerprint() const { return key_->fingerprint(); }
  const Location& location() const { return byte_stream_->location(); }

  User user;

 private:
  friend class EndToEndSessions;

  void connect(const Location& location, std::function<void()> stalled);
  void work();
  Result<void> decrypt(std::string_view received);
  void seal_unsent();
  void dispatch();
  void fail(const Error& error);
  void end();

  Overlay& overlay_;
  std::shared_ptr<ChannelLoad> load_;
  std::uint64_t id_;
  bool opener_;
  Name name_;
  /// What this end was called when it opened, if it carries messages by name.
  std::optional<Name> own_name_;
  /// For Channels: the handshake is over and has proved this key; and the channel is of no more concern.
  std::function<Result<void>(const PublicKey&)> on_secured_;
  std::function<void()> on_ended_;
  std::optional<ReliableByteStream> byte_stream_;
  std::unique_ptr<SecureSession> session_;
  std::optional<PublicKey> key_;
  FrameReader reader_;
  std::string unsent_;
  std::deque<std::pair<wire::Note, Payload>> inbound_;
  std::optional<Error> failure_;
  bool interactive_ = false;
  bool closing_ = false;
  bool ended_ = false;
  bool looking_up_ = false;
  std::size_t last_backlog_ = 0;
  Timer work_timer_;
  /// For opening, and for closing.
  Timer deadline_;
};

}  // namespace chordd
