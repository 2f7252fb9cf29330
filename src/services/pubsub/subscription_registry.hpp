#pragma once

#include <map>
#include <string>
#include <vector>

#include "overlay/successor_copies.hpp"
#include "proto/directory.pb.h"

namespace chordd {

using Part = wire::Enrol::Part;

/// A queue's subject lies where its jobs do.
RingId subject_position(std::string_view subject, Part part);

/// A super peer's share of the names that have enrolled for a topic or a queue, and copies of its two
/// predecessors' shares. Names stay true when their peers move, so nobody need enrol anew for that.
class SubscriptionRegistry {
 public:
  explicit SubscriptionRegistry(Overlay& overlay);

  std::vector<std::string> names(const std::string& subject, Part part) const;
  /// The queues in this peer's arc at which somebody waits.
  std::vector<std::string> awaited_queues() const;

  /// A name has begun to wait at a queue.
  Signal<const std::string&, const std::string&> worker_added;

 private:
  struct Entry {
    wire::Enrol enrolment;
    TimePoint renewed;
  };

  struct Roll {
    RingId position;
    std::map<std::string, Entry> entries;
  };

  void on_enrol(const Caller& caller, const wire::Enrol& question);
  void on_copies(const Contact& from, const wire::CopyEnrolments& message);
  bool merge(const wire::Enrol& enrolment);
  void copy(const Contact& to, RingId after, RingId last);
  void sweep();

  Overlay& overlay_;
  Environment& env_;
  std::map<std::pair<std::string, Part>, Roll> rolls_;
  std::size_t size_ = 0;
  SuccessorCopies replicas_;
  Timer sweep_timer_;
};

}  // namespace chordd
