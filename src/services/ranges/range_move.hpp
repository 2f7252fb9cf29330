#pragma once

#include <memory>

#include "services/ranges/holder_locator.hpp"
#include "services/ranges/range_table.hpp"
#include "services/ranges/set_change.hpp"
#include "services/records/range_sync.hpp"

namespace chordd {

/// Carries out a SetChange for a range, while the current set goes on serving it. Where the voters' knowledge
/// differs within the range, only its first part is moved. It ends when it is destroyed.
class RangeMove : public std::enable_shared_from_this<RangeMove> {
 public:
  struct Parts {
    Overlay& overlay;
    LocalStore& local_store;
    VersionClock& time;
    RangeTable& table;
    HolderLocator& locator;
  };

  /// With `optional`, it is given up if a newcomer to the set has gone or is leaving.
  RangeMove(Parts parts, RingRange range, SetChange change, bool optional, std::function<void(bool)> done);

  /// `done` hears whether the new set was chosen.
  void start() { begin_step(); }
  RingRange range() const { return range_; }

 private:
  void begin_step();
  template <class Question>
  void ask(const Holder& holder);
  void on_voted(const Holder& holder, const Result<wire::Voted>& answer);
  void pull_next();
  void copy(const Holder& holder, bool pull, const std::function<void()>& then);
  void flush_and_end_step();
  void on_answered();
  void end_step();
  bool is_newcomer(const Holder& holder) const;

  Parts parts_;
  RingRange range_;
  SetChange change_;
  bool optional_;
  bool abandoned_ = false;
  std::function<void(bool)> done_;
  /// Of the present step's addressees.
  std::size_t unanswered_ = 0;
  std::vector<std::shared_ptr<RangeSync>> copies_;
  CancelScope requests_;
  Timer step_timer_;
};

}  // namespace chordd
