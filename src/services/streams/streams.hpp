#pragma once

#include <map>
#include <memory>

#include "services/channels/end_to_end_sessions.hpp"
#include "services/messaging/mailbox.hpp"
#include "services/streams/multicast_receiver.hpp"

namespace chordd {

/// Opens streams, and offers those that others open to the listening programs.
class Streams {
 public:
  Streams(Overlay& overlay, EndToEndSessions& sessions, Mailbox& mailbox);

  /// The destination has passed check_named. The caller sets the reader at once.
  std::shared_ptr<StreamEnd> open(const chord::Destination& to, const std::string& channel, Duration timeout);
  Result<std::shared_ptr<StreamEnd>> accept(std::uint64_t token);

 private:
  struct Offer {
    std::shared_ptr<EndToEndSession> session;
    wire::Note::Open open;
  };

  void offer(const std::shared_ptr<EndToEndSession>& session, const wire::Note::Open& open);
  void on_chunk(const Arrival& arrival);

  Overlay& overlay_;
  EndToEndSessions& sessions_;
  Mailbox& mailbox_;
  std::map<std::uint64_t, Offer> offers_;
  std::uint64_t tokens_made_;
  /// By their sender and group.
  std::map<std::pair<PeerId, std::uint64_t>, std::weak_ptr<MulticastReceiver>> groups_;
};

}  // namespace chordd
