#pragma once

#include <cstddef>
#include <functional>
#include <map>

#include "overlay/overlay.hpp"

namespace chordd {

/// Sees to it that the first two live successors have a copy of what a service holds in memory for this
/// peer's arc. It says who needs a whole copy; the service sends that, and each later change to all that have
/// one.
class SuccessorCopies {
 public:
  static constexpr std::size_t count = 2;

  SuccessorCopies(Overlay& overlay, std::function<void(const Contact&)> send_whole_copy);

  /// The successors that have a whole copy.
  const std::map<PeerId, Hold>& holders() const { return holders_; }
  void refresh();
  void refresh_soon() { timer_.soon(); }
  /// Nobody has a whole copy any more, as when the arc has grown.
  void forget() { holders_.clear(); }

 private:
  Overlay& overlay_;
  std::function<void(const Contact&)> send_whole_copy_;
  std::map<PeerId, Hold> holders_;
  Timer timer_;
};

}  // namespace chordd
