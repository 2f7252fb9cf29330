#pragma once

#include "node/server/delivery_gatherer.hpp"
#include "node/server/respond.hpp"
#include "peer/peer.hpp"

namespace chordd {

/// One program's subscriptions, publications and requests to topics.
class ApiTopics {
 public:
  ApiTopics(Peer& peer, DeliveryGatherer::Program program);

  /// The program can read deliveries that have many topics.
  void gather_deliveries() { gathers_ = true; }
  /// Its publications wait for a look-up.
  bool is_held_up() const { return peer_.pubsub.dispatcher.has_waiting(program_); }
  void flush_deliveries() { gatherer_.flush(); }
  std::size_t size() const { return subscriptions_.size(); }
  /// The source has been checked.
  void listen(const chord::Source& source, Duration timeout, const Respond& respond);
  void unlisten(const chord::Source& source);
  /// The request has been checked, and is for a topic.
  void publish(const api::Send& request, const SendRequest& outgoing, const Respond& respond);
  void publish_many(const api::Send& request, const Payload& pairs, Duration timeout, const Respond& respond);
  void ask(const api::Send& request, const SendRequest& outgoing, const Respond& respond);
  /// The program has caught up.
  void resume_publishers();
  void close();

 private:
  struct Question {
    Question(Respond to, Clock& clock, std::function<void()> on_deadline)
        : respond(std::move(to)), deadline(clock, std::move(on_deadline)) {}

    Respond respond;
    Timer deadline;
  };

  using Questions = std::map<std::string, Question, std::less<>>;

  Result<void> send(const api::Send& request, const SendRequest& outgoing, std::string_view reply_to,
                    Outbox::Done done);
  Result<void> open_inbox(const std::string& channel);

  Peer& peer_;
  std::function<Acceptance(const api::Response&, const Payload& bundle)> deliver_;
  DeliveryGatherer gatherer_;
  bool gathers_ = false;
  Subscriptions::Program program_;
  /// By source_key.
  std::map<std::string, Subscriptions::Id> subscriptions_;
  /// The start of the topics of its replies, and its subscription to those on each channel.
  std::string inbox_;
  std::map<std::string, Subscriptions::Id> inboxes_;
  std::uint64_t questions_made_ = 0;
  /// By the topics of their replies.
  std::shared_ptr<Questions> questions_ = std::make_shared<Questions>();
};

}  // namespace chordd
