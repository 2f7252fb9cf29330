#pragma once

#include <deque>
#include <map>
#include <memory>

#include "services/channels/end_to_end_sessions.hpp"
#include "services/messaging/outbox.hpp"

namespace chordd {

/// Sends reliable messages and requests. Those to one name on one channel form a sequence, which outlasts any
/// one Channel: the recipient remembers how far it has come for as long as it runs.
class ReliableOutbox {
 public:
  ReliableOutbox(Overlay& overlay, EndToEndSessions& sessions);

  /// The destination has passed check_named.
  void send(const SendRequest& outgoing, const Outbox::Done& done);
  /// To one name, with one message in the bundle.
  void request(const SendRequest& outgoing, Callback<std::string> done);
  bool idle() const;

 private:
  struct Post {
    Payload bundle;
    bool request = false;
    Duration timeout{};
    TimePoint begun;
    Callback<std::string> done;
    /// To which run of the recipient it was last sent, and when first.
    std::uint64_t run = 0;
    TimePoint sent = never;
  };

  struct Sequence {
    Sequence(Clock& clock, std::function<void()> on_timer) : timer(clock, std::move(on_timer)) {}

    std::string text;
    Recipient recipient;
    wire::Note::Open open;
    std::shared_ptr<EndToEndSession> session;
    /// Of the recipient, once it has welcomed this channel.
    std::uint64_t run = 0;
    std::map<std::uint64_t, Post> posts;
    std::uint64_t numbered = 0;
    /// The first that this channel has not been given.
    std::uint64_t next = 0;
    TimePoint last_progress;
    TimePoint reopen_at;
    /// Why the last channel has failed.
    std::optional<Error> trouble;
    Timer timer;
  };

  void add(const std::string& text, const SendRequest& outgoing, bool request, Callback<std::string> done);
  void tend(const std::string& key);
  void open(Sequence& sequence);
  void on_note(Sequence& sequence, const wire::Note& note, const Payload& payload);
  void on_welcome(Sequence& sequence, const wire::Note::Welcome& welcome);
  void on_failed(Sequence& sequence, const Error& error);
  static void pump(Sequence& sequence, TimePoint now);
  static void settle(Sequence& sequence, std::uint64_t number, const Result<std::string>& result);
  static void fail_if(Sequence& sequence, const std::function<std::optional<Error>(const Post&)>& cause);

  Overlay& overlay_;
  Environment& env_;
  EndToEndSessions& sessions_;
  std::map<std::string, Sequence> sequences_;
};

}  // namespace chordd
