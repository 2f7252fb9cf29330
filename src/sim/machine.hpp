#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string>

#include "core/memory_disk.hpp"
#include "peer/peer.hpp"
#include "sim/network.hpp"

namespace chordd::sim {

class World;

/// A simulated host: an identity and a disk that outlast the peer that runs on it.
class Machine final : public Station {
 public:
  Machine(World& world, std::size_t machine_number, Settings peer_settings);
  /// With copies of the original's identity and disks.
  Machine(World& world, std::size_t machine_number, Settings peer_settings, const Machine& original);
  ~Machine() override;

  void start();
  /// Like kill -9: the links are reset.
  void crash();
  /// Like SIGTERM: the peer leaves in good order and then stops.
  void stop();
  /// Like SIGSTOP: the links stay open and silent.
  void freeze();
  void thaw();

  /// Frozen or not.
  bool started() const { return process_ != nullptr; }
  bool running() const { return started() && !frozen; }
  /// Running, not on its way out, and no clone.
  bool active() const;
  bool is_clone() const { return is_clone_; }
  bool can_be_super() const { return !behind_nat && settings.role != RoleSetting::Edge; }
  /// Counts the starts, so that what was meant for one does not reach the next.
  std::uint64_t life() const { return life_; }
  /// When it last froze.
  Duration frozen_at() const { return frozen_at_; }
  Duration started_at() const { return started_at_; }
  /// Only while started.
  Peer& peer() const;
  Endpoint* endpoint() override;
  PeerId id() const { return id_; }
  const std::string& name() const;

  /// These take effect at the next start.
  Settings settings;
  StateStore disk;
  MemoryDisk::Contents records;
  /// A crash loses what was written within this time.
  Duration sync_time = 5ms;
  /// It will not start again, so its disk is lost once it has stopped.
  bool retired = false;
  Duration clock_offset{};
  double clock_rate = 1;

 private:
  class CheapIdentity;
  class SkewedClock;
  class SyncingStorage;
  struct Process;

  World& world_;
  PublicKey key_;
  PeerId id_;
  bool is_clone_ = false;
  std::uint64_t life_ = 0;
  Duration started_at_{};
  Duration frozen_at_ = Duration::min();
  std::unique_ptr<Process> process_;
};

}  // namespace chordd::sim
