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

  /// `done` hears the outcome of the whole frame.
  void add(const Addressees& to, const Publication& publication, Duration timeout, bool prompt,
           Fanout::Done done);
  /// For one that goes exactly where the last one went, and needs no outcome of its own. False if there is no
  /// room.
  bool add_to_last(const Publication& publication);
  void flush();
  bool idle() const { return frames_.empty(); }

  /// Is given a frame for a group that has no member at that peer after all, and what is to hear its outcome.
  std::function<void(const SendRequest& frame, Fanout::Done done)> redraw;

 private:
  struct Frame {
    SendRequest request;
    std::string payload;
    Fanout::Options options;
    std::vector<Fanout::Done> waiters;
  };

  Frame* open_frame(const Addressees& to, std::string_view channel, Duration timeout);

  Fanout& fanout_;
  std::deque<Frame> frames_;
  /// For each subscriber, the last of those that goes to it.
  std::unordered_map<std::string, Frame*> latest_;
  Frame* last_ = nullptr;
  Timer timer_;
};

}  // namespace chordd
