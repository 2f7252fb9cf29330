#pragma once

#include <functional>
#include <optional>

#include "overlay/rpc.hpp"
#include "overlay/vivaldi_model.hpp"

namespace chordd {

/// Measures round trips to other peers, and keeps this peer's coordinate, also across restarts.
class Vivaldi {
 public:
  Vivaldi(Environment& env, const Self& self, Links& links, Rpc& rpc);

  const Coordinate& coordinate() const { return model_.coordinate(); }
  const std::map<PeerId, VivaldiModel::Landmark>& landmarks() const { return model_.landmarks(); }
  /// Null unless the peer has been measured.
  const VivaldiModel::Landmark* landmark(PeerId peer) const;

  /// Times a probe over a link of its own; both ends learn from it. `done` is told whether it worked.
  void measure(const Contact& peer, const std::function<void(bool)>& done);
  /// A landmark's newer coordinate. `relax` takes them all into account.
  void update(PeerId peer, const Coordinate& its) { model_.update(peer, its, env_.now()); }
  void relax();

 private:
  void on_probe(const Caller& caller, const wire::Probe& question);
  void on_result(const Contact& from, const wire::ProbeResult& message);
  void probe(const Contact& peer, Duration best, const std::function<void(bool)>& done);
  void save();

  Environment& env_;
  const Self& self_;
  Links& links_;
  Rpc& rpc_;
  VivaldiModel model_;
  Coordinate saved_;
  Timer save_timer_;
};

}  // namespace chordd
