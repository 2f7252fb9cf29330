#pragma once

#include "services/store/quorum_reader.hpp"

namespace chordd {

/// Keeps this owner's read leases from lapsing while its keys are in steady use. That saves each get and put
/// a round trip to another holder, so it is done only where that holder is far.
class LeaseRenewer {
 public:
  LeaseRenewer(Overlay& overlay, const ReadLeases& leases, QuorumReader& reader);

  /// A key of this peer's arc is being read or written.
  void note_use();

 private:
  void renew();

  Overlay& overlay_;
  const ReadLeases& leases_;
  QuorumReader& reader_;
  /// Another use before then makes it steady.
  TimePoint recent_until_ = TimePoint::min();
  TimePoint steady_until_ = TimePoint::min();
  Timer timer_;
};

}  // namespace chordd
