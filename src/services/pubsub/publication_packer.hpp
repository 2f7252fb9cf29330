#pragma once

#include <deque>

#include "services/pubsub/fanout.hpp"
#include "services/pubsub/publication.hpp"

namespace chordd {

/// Packs the publications of one turn of the event loop into as few frames as keep their order at each
/// subscriber, whatever their topics.
class PublicationPacker {
 public:
  struct Addressees {
    /// Folded, sorted and not empty.
    const std::vector<std::string>& names;
    /// Empty for the subscriptions that are in none.
    std::string_view group;
    bool served_here = false;
  };

  PublicationPacker(Overlay& overlay, Fanout& fanout);

  /// `done` hears the receipt of the whole frame.
  void add(const Addressees& to, const Publication& publication, Duration timeout, bool prompt,
           Outbox::Done done);
  void flush();
  bool idle() const { return frames_.empty(); }

  /// That peer had no listener for anything in a frame.
  Signal<const std::string&> unwanted;

 private:
  struct Frame {
    SendRequest request;
    std::string payload;
    std::string first_topic;
    bool served_here = true;
    std::vector<Outbox::Done> waiters;
  };

  Frame* open_frame(const Addressees& to, std::string_view channel, Duration timeout);

  Fanout& fanout_;
  std::deque<Frame> frames_;
  /// For each subscriber, the last of those that goes to it.
  std::unordered_map<std::string, Frame*> latest_;
  Timer timer_;
};

}  // namespace chordd
