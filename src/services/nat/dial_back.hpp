#pragma once

#include <map>
#include <optional>
#include <string>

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
  struct Request {
    Caller caller;
    Address address;
    std::string seen_at;
  };

  /// A peer is dialled for one request at a time.
  struct Dial {
    std::uint64_t request = 0;
    /// The latest other request, such as one from after a restart. It is served when this dial ends.
    std::optional<Request> next;
  };

  void on_dial_back(const Caller& caller, const wire::DialBack& question);
  void dial(const Request& request);
  void end_dial(PeerId peer);
  void on_answer_stun(const Contact& from, const wire::AnswerStun& message);
  bool pass_on(const StunQuestion& question);

  Overlay& overlay_;
  Environment& env_;
  std::map<PeerId, Dial> being_dialled_;
};

}  // namespace chordd
