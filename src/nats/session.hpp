#pragma once

#include "nats/parser.hpp"
#include "nats/server.hpp"
#include "net/connection.hpp"

namespace chordd::nats {

/// One client. Its commands take effect in order, as at a single server, so one that needs the network to
/// catch up holds the later ones back. session.cpp has what it says, and session_output.cpp what it is sent.
class Session final : Connection::Handler, public std::enable_shared_from_this<Session> {
 public:
  Session(Server& server, Descriptor socket, std::string_view info_line);

  bool admitted() const { return state_ != State::Stranger; }
  bool closed() const { return state_ == State::Closed; }
  Subscriptions::Program program() const { return program_; }
  void resume_soon() { resume_timer_.soon(); }
  /// With that error, unless it is empty. What has been written still leaves.
  void close(std::string_view error);
  void abort();

 private:
  /// It only moves forward.
  enum class State {
    /// It has yet to give the token.
    Stranger,
    Open,
    /// The client has gone, and what it had sent is still being worked through.
    /// Invariant, from here on: it has no connection and no subscription.
    Finishing,
    Closed,
  };

  struct Subscription {
    Subscriptions::Id id = 0;
    std::uint64_t delivered = 0;
    /// Zero: none.
    std::uint64_t limit = 0;
  };

  void on_frame(std::string_view /*header*/, const Payload& /*payload*/) override {}
  void on_bytes(std::string_view bytes) override;
  void on_written() override;
  void on_closed(const std::optional<Error>& error) override;

  void run();
  /// False if the command must wait.
  bool perform(const Command& command);
  bool await_confirmation();
  bool await_receipts();
  void connect(const Command& command);
  void subscribe(const Command& command);
  void unsubscribe(const Command& command);
  void end_subscription(const std::string& sid);
  void publish(const Command& command);
  void flush_burst();
  void dispatch(const Publication& publication);
  void keep_alive();

  void say(std::string_view line);
  void complain(std::string_view error);
  void acknowledge();
  Acceptance deliver(const std::string& sid, const Publication& publication);
  void write_message(std::string_view sid, const Publication& publication, std::string_view payload);
  void answer_for_nobody(std::string_view reply_to, bool jetstream);
  void count_unwritten();
  void disconnect();

  Server& server_;
  Peer& peer_;
  const Subscriptions::Program program_;
  State state_;
  std::optional<Connection> connection_;
  Parser parser_;
  ClientOptions options_;
  std::map<std::string, Subscription, std::less<>> subscriptions_;
  Subscriptions::Changes unconfirmed_;
  /// Among those is one that the effects of a later publication might count on.
  bool subscribed_lately_ = false;
  /// Or one that the next publication may well ask for a reply at.
  std::string fresh_inbox_;
  bool confirming_ = false;
  /// Plain publications to one subject that have followed each other, and travel as one bundle.
  std::string burst_subject_;
  std::string burst_;
  /// What its publications without a receipt weigh.
  std::size_t under_way_ = 0;
  /// Some of those receipts would come only after a pause, unless they are asked for.
  bool receipts_linger_ = false;
  bool held_up_ = false;
  /// As it counts in the server's sum.
  std::size_t unwritten_ = 0;
  bool strained_ = false;
  TimePoint last_progress_;
  int unanswered_pings_ = 0;
  Timer resume_timer_;
  Timer ping_timer_;
};

}  // namespace chordd::nats
