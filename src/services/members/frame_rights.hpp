#pragma once

#include "overlay/roster.hpp"
#include "proto/messaging.pb.h"
#include "proto/queue.pb.h"

namespace chordd {

/// Judges one frame on the link to a limited member. Any kind that it does not know is refused.
/// docs/design/members.md has its rules as a table.
class FrameRights {
 public:
  FrameRights(const Roster& roster, PeerId member, const wire::Header& header, std::string_view payload)
      : roster_(roster), member_(member), header_(header), payload_(payload) {}

  /// For a frame from the member: what it says, and then each peer that it is for.
  Result<void> check_sent() const;
  Result<void> check_target(PeerId target) const;
  /// For a frame to the member.
  Result<void> check_received() const;

 private:
  template <class Message>
  Result<void> check_payload() const;
  template <class Message>
  Result<void> check_queue_request(Access access) const;
  Result<void> check(const wire::Write& write) const;
  Result<void> check(const wire::Read& read) const;
  Result<void> check(const wire::Take& take) const;
  Result<void> check(const wire::Settle& settle) const;
  Result<void> check(const wire::Purge& purge) const;
  Result<void> check(const wire::AskCount& question) const;
  Result<void> check_sent_envelope() const;
  Result<void> check_publications(const wire::Envelope& envelope, Access access) const;
  Result<void> check_enrolment() const;
  Result<void> check_record_key(const std::string& key, Access access) const;
  Result<void> check_either_way(PeerId other) const;
  Result<void> check_own_name(const std::string& name) const;
  Result<void> allowed_if(bool condition) const;

  const Roster& roster_;
  PeerId member_;
  const wire::Header& header_;
  std::string_view payload_;
};

}  // namespace chordd
