#include "sim/machine.hpp"

#include <cmath>

#include "core/digest.hpp"
#include "sim/cryptography.hpp"
#include "sim/endpoint.hpp"
#include "sim/traversal.hpp"
#include "sim/world.hpp"

namespace chordd::sim {
namespace {

/// By a calendar that is right, every run begins in 2026.
constexpr Duration start_of_runs = std::chrono::years(56);

}  // namespace

class Machine::CheapIdentity final : public Identity {
 public:
  CheapIdentity(PublicKey key, bool is_new) : key_(std::move(key)), is_new_(is_new) {}

  const PublicKey& public_key() const override { return key_; }
  bool is_new() const override { return is_new_; }
  std::string sign(std::string_view text) const override { return model_signature(key_, text); }
  bool verify(const PublicKey& signer, std::string_view text, std::string_view signature) const override {
    return signature == model_signature(signer, text);
  }

 private:
  PublicKey key_;
  bool is_new_;
};

class Machine::SkewedClock final : public Clock {
 public:
  explicit SkewedClock(Machine& machine)
      : machine_(machine),
        scheduler_(machine.world_.scheduler),
        offset_(machine.clock_offset),
        rate_(machine.clock_rate) {}

  TimePoint now() const override { return local(scheduler_.now()); }
  Duration calendar() const override { return start_of_runs + now().time_since_epoch(); }

  void resume() { wake_at(now()); }

 private:
  TimePoint local(Duration time) const {
    return TimePoint(offset_ + (rate_ == 1 ? time : scaled(time, rate_)));
  }

  void wake_at(TimePoint due) override {
    Duration time = std::max(scheduler_.now(), scaled(due.time_since_epoch() - offset_, 1 / rate_));
    while (local(time) < due) time += 1us;
    // An earlier wake-up that is on its way will do; the timers are looked at again then.
    if (!pending_.empty() && pending_.back() <= time) return;
    pending_.push_back(time);
    scheduler_.at(time, [&machine = machine_, life = machine_.life_] { wake(machine, life); });
  }

  static void wake(Machine& machine, std::uint64_t life);

  Machine& machine_;
  Scheduler& scheduler_;
  Duration offset_;
  double rate_;
  /// Latest first.
  std::vector<Duration> pending_;
};

class Machine::SyncingStorage final : public StateStore {
 public:
  SyncingStorage(Machine& machine, Clock& clock)
      : StateStore(machine.disk), machine_(machine), timer_(clock, [this] { sync(); }) {}

  void sync() {
    for (const auto& [key, value] : std::exchange(unsynced_, {})) machine_.disk.save(key, value);
  }

 private:
  void persist(const std::string& key, const std::string& value) override {
    unsynced_[key] = value;
    timer_.within(machine_.sync_time);
  }

  Machine& machine_;
  std::map<std::string, std::string> unsynced_;
  Timer timer_;
};

struct Machine::Process {
  explicit Process(Machine& machine)
      : settings(machine.settings),
        identity(machine.key_, machine.life_ == 1 && !machine.is_clone_),
        log(machine.world_.log_for(machine)),
        clock(machine),
        random(machine.world_.random.next()),
        endpoint(machine.world_.network, machine, machine.key_),
        traversal(machine.world_.network, machine),
        storage(machine, clock),
        disk(clock, machine.records, machine.sync_time),
        cryptography(machine.key_, random),
        environment{settings,  identity, log,  clock,        random,  endpoint,
                    traversal, storage,  disk, cryptography, counters},
        peer(environment) {}

  Settings settings;
  CheapIdentity identity;
  Log log;
  Counters counters;
  SkewedClock clock;
  Random random;
  Endpoint endpoint;
  ModelTraversal traversal;
  SyncingStorage storage;
  MemoryDisk disk;
  ModelCryptography cryptography;
  Environment environment;
  Peer peer;
};

void Machine::SkewedClock::wake(Machine& machine, std::uint64_t life) {
  if (machine.life_ != life || !machine.started()) return;
  SkewedClock& clock = machine.process_->clock;
  clock.pending_.pop_back();
  if (!machine.frozen) clock.run_due();
}

Machine::Machine(World& world, std::size_t machine_number, Settings peer_settings)
    : Station(machine_number),
      settings(std::move(peer_settings)),
      world_(world),
      key_{sha256(std::to_string(world.random.next()))},
      id_(key_.peer_id()) {}

Machine::Machine(World& world, std::size_t machine_number, Settings peer_settings, const Machine& original)
    : Station(machine_number),
      settings(std::move(peer_settings)),
      disk(original.disk),
      records(original.records),
      world_(world),
      key_(original.key_),
      id_(original.id_),
      is_clone_(true) {}

Machine::~Machine() = default;

Peer& Machine::peer() const {
  return process_->peer;
}

const std::string& Machine::name() const {
  return started() ? peer().naming.lease.name().text() : settings.name.value().text();
}

bool Machine::active() const {
  return running() && !is_clone_ && !peer().leaving() && peer().membership.own.running();
}

Endpoint* Machine::endpoint() {
  return started() ? &process_->endpoint : nullptr;
}

void Machine::start() {
  if (started()) return;
  ++life_;
  started_at_ = world_.scheduler.now();
  {
    const ShuffledListeners shuffled(mix(raw(id_) + life_));
    process_ = std::make_unique<Process>(*this);
  }
  world_.started(*this);
  peer().start();
}

void Machine::crash() {
  if (!started()) return;
  world_.stopping(*this);
  process_->endpoint.abort_all();
  process_.reset();
  frozen = serves_stun = false;
  world_.network.resume(*this);
}

void Machine::stop() {
  if (!running()) return;
  peer().leave([this, life = life_] {
    world_.scheduler.after({}, [this, life] {
      if (life_ != life || !started()) return;
      process_->storage.sync();
      crash();
    });
  });
}

void Machine::freeze() {
  if (!running()) return;
  frozen = true;
  frozen_at_ = world_.now();
  world_.paused(*this);
}

void Machine::thaw() {
  if (!frozen) return;
  frozen = false;
  world_.paused(*this);
  process_->clock.resume();
  world_.network.resume(*this);
}

}  // namespace chordd::sim
