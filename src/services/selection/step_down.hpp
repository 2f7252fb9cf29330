#pragma once

#include <deque>

#include "services/membership/membership.hpp"
#include "services/naming/name_registry.hpp"
#include "services/nat/reachability.hpp"
#include "services/selection/selection_server.hpp"

namespace chordd {

/// Makes a super peer that is underused, or cannot be dialled any more, an edge peer: it attaches to another,
/// sends its edge peers on, hands over its names and data, and only then leaves the ring. The owner of ID 0
/// sees to it that not too many go at once.
class StepDown {
 public:
  StepDown(Overlay& overlay, Membership& membership, const SelectionServer& selection_server,
           const SuperPeerList& super_peers, NameRegistry& registry, Reachability& reachability);

  std::function<void()> hand_over_data;
  std::function<bool()> handing_over_data;
  /// The others are leaving, and would take the data along unless this peer stays.
  std::function<bool()> needed_for_data;
  /// It has stepped down, or has given that up.
  Signal<> ended;

 private:
  enum class State { Serving, Asking, Attaching, Evacuating };

  struct Grant {
    PeerId peer = PeerId::None;
    TimePoint until;
  };

  void on_may_step_down(const Caller& caller, const wire::MayStepDown& question);
  void advance();
  void review();
  void attach();
  void serve();
  /// It cannot be a super peer any more, so it needs no permission.
  void force();

  Overlay& overlay_;
  Environment& env_;
  Membership& membership_;
  const SelectionServer& selection_server_;
  const SuperPeerList& super_peers_;
  NameRegistry& registry_;

  State state_ = State::Serving;
  bool forced_ = false;
  /// Rounds for which it must yet be dispensable.
  std::size_t rounds_left_ = 0;
  TimePoint deadline_;
  std::deque<Grant> grants_;
  CancelScope asking_;
  Timer timer_;
};

}  // namespace chordd
