#pragma once

#include <optional>

#include "services/selection/selection_server.hpp"

namespace chordd {

/// Has one edge peer at a time enter the ring, and then sends it its share of the others.
class Promotion {
 public:
  Promotion(Overlay& overlay, SelectionServer& selection_server, SuperPeerList& super_peers);

 private:
  void review();
  void on_edge_peer_lost(const Contact& contact);
  void finish();

  Overlay& overlay_;
  Environment& env_;
  SelectionServer& selection_server_;
  const SuperPeerList& super_peers_;
  std::optional<Split> split_;
  /// Until then the last split is still taking effect. Without that wait, `proximity` promotes a fifth more
  /// peers.
  TimePoint resting_until_ = TimePoint::min();
  Timer review_timer_;
  Timer give_up_timer_;
};

}  // namespace chordd
