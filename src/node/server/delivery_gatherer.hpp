#pragma once

#include "proto/api.pb.h"
#include "services/messaging/mailbox.hpp"
#include "services/pubsub/publication.hpp"

namespace chordd {

/// Joins the small publications that one turn of the event loop brings a program into one delivery, whatever
/// their topics.
class DeliveryGatherer {
 public:
  struct Program {
    /// False while its connection may refuse what has been gathered.
    std::function<bool()> has_memory;
    /// What would become of a delivery now.
    std::function<Acceptance()> standing;
    std::function<Acceptance(const chord::api::Response&, const Payload& bundle)> write;
  };

  DeliveryGatherer(Clock& clock, Program program)
      : program_(std::move(program)), timer_(clock, [this] { flush(); }) {}

  bool takes(const Publication& publication) const;
  /// The pattern and the group are those of the subscription.
  Acceptance add(const Publication& publication, std::string_view pattern, std::string_view group);
  /// To be called before any other delivery, which must not overtake these.
  void flush();

 private:
  Program program_;
  chord::api::Response response_;
  std::string pairs_;
  Acceptance standing_ = Acceptance::Taken;
  Timer timer_;
};

}  // namespace chordd
