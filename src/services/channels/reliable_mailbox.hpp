#pragma once

#include <map>
#include <memory>

#include "services/channels/end_to_end_sessions.hpp"
#include "services/messaging/mailbox.hpp"

namespace chordd {

/// Hands reliable messages and requests to the listeners, once and in order, and holds a channel up while
/// they are behind.
class ReliableMailbox {
 public:
  ReliableMailbox(Overlay& overlay, EndToEndSessions& sessions, Mailbox& mailbox);

  /// Only the first reply to a request counts.
  Result<void> reply(std::uint64_t token, std::string_view payload);
  Result<void> refuse(std::uint64_t token, std::string_view reason);

 private:
  struct Sequence {
    std::uint64_t handed_over = 0;
    /// Of those that were not delivered, in case their sender asks again.
    std::map<std::uint64_t, wire::Fate> refused;
    std::weak_ptr<EndToEndSession> latest;
  };

  struct Reply {
    PeerNumber sequence;
    std::uint64_t number = 0;
    std::string payload;
    /// The payload is the reason why there is no reply.
    bool refusal = false;
  };

  Result<void> answer(std::uint64_t token, std::string_view payload, bool refusal);
  void forget_oldest_reply();
  void accept(const std::shared_ptr<EndToEndSession>& session, const wire::Note::Open& open);
  bool on_post(EndToEndSession& session, const PeerNumber& key, const std::string& name,
               const wire::Note::Post& post, const Payload& bundle);

  Environment& env_;
  EndToEndSessions& sessions_;
  Mailbox& mailbox_;
  PeerNumberMap<Sequence> sequences_;
  /// For each token: the sequence, and the request's number in it.
  LruMap<std::uint64_t, std::pair<PeerNumber, std::uint64_t>> requests_;
  /// The latest, in case their channel has failed and the request comes again.
  std::deque<Reply> replies_;
  std::size_t reply_bytes_ = 0;
  std::uint64_t tokens_made_;
  std::map<std::string, std::map<const EndToEndSession*, std::weak_ptr<EndToEndSession>>, std::less<>>
      held_up_;
};

}  // namespace chordd
