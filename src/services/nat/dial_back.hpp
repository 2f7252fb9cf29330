#pragma once

#include <set>

#include "overlay/overlay.hpp"
#include "proto/direct.pb.h"
#include "proto/membership.pb.h"

namespace chordd {

inline constexpr Duration dial_back_timeout = 3s;

/// What a super peer does so that others learn how they can be reached: it dials them back, answers their
/// STUN, and has a second super peer answer where they ask to hear from another address.
class DialBack {
 public:
  explicit DialBack(Overlay& overlay);

 private:
  void on_dial_back(const Caller& caller, const wire::DialBack& question);
  void on_answer_stun(const Contact& from, const wire::AnswerStun& message);
  bool pass_on(const StunQuestion& question);

  Overlay& overlay_;
  Environment& env_;
  std::set<PeerId> being_dialled_;
};

}  // namespace chordd
