#pragma once

#include "overlay/overlay.hpp"

namespace chordd {

/// Screens both directions of each link to a limited member by that member's grant. It keeps no state, so it
/// loses nothing when the member moves. A routed frame that it stops is bounced with the reason.
class RightsFilter {
 public:
  explicit RightsFilter(Overlay& overlay);

  /// Takes the targets that are forbidden out of the header. False if nothing is left to pass.
  bool passes_from(PeerId member, wire::Header& header, const Payload& payload);

 private:
  bool passes_to(PeerId member, const wire::Header& header, const Payload& payload);

  Overlay& overlay_;
  const Roster& roster_;
};

}  // namespace chordd
