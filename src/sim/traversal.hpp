#pragma once

#include <map>
#include <memory>

#include "core/nat_traversal.hpp"
#include "sim/network.hpp"

namespace chordd::sim {

/// STUN and ICE as their outcomes: what a station's NAT lets through, after the round trips that it takes.
class ModelTraversal final : public NatTraversal {
 public:
  ModelTraversal(Network& network, Station& station) : network_(network), station_(station) {}

  std::unique_ptr<StunClient> open_stun() override;
  void serve_stun(bool serving) override { station_.serves_stun = serving; }
  /// The model has the first server stand in for the second.
  void answer_stun(const StunQuestion& /*question*/) override {}
  std::unique_ptr<IceSession> start_ice(bool controlling, const std::optional<Address>& stun_server,
                                        Gathered gathered) override;

 private:
  Network& network_;
  Station& station_;
};

}  // namespace chordd::sim
