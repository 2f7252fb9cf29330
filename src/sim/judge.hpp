#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "sim/stretch.hpp"
#include "sim/survey.hpp"

namespace chordd::sim {

/// One lookup, message or broadcast, as the simulator saw it.
struct Trial {
  enum class Outcome {
    Open,
    Succeeded,
    Failed,
    /// A peer that it depended on stopped, so it counts for nothing.
    Void,
  };

  Duration start{};
  Duration took{};
  std::uint32_t hops = 0;
  Outcome outcome = Outcome::Open;
};

/// A machine in one of its lives.
struct Party {
  Machine* machine = nullptr;
  std::uint64_t life = 0;

  explicit Party(Machine& of) : machine(&of), life(of.life()) {}
  bool gone() const;
};

/// Starts traffic and judges it from the global view, trusting nothing that the peers say.
///
/// A message that arrives twice, or at the wrong peer, always breaks an invariant. Failures do so only in
/// calm: when the network had converged and no fault has struck since.
class Judge {
 public:
  /// It must exist before any machine starts.
  Judge(World& world, Duration deadline, std::size_t message_bytes);

  void look_up(Machine& from, RingId id);
  void send(Machine& from, Machine& to);
  void broadcast(Machine& from);
  /// A few messages, of which the first and the last are set against the direct delay, and then a put.
  void converse(Machine& from, Machine& to);

  /// In calm, a flaw that it finds breaks an invariant, unless it is excused.
  Survey survey();
  /// The last survey's flaw may be part of a move or a change of role, and has not lasted.
  bool excused() const { return excused_; }
  void declare_calm() { calm_since_ = calm_since_.value_or(world_.now()); }
  void note_fault() { calm_since_.reset(); }
  bool idle() const { return open_trials_ == 0; }

  const TrueRing& ring() const { return ring_; }
  const std::vector<Trial>& lookups() const { return lookups_; }
  const std::vector<Trial>& messages() const { return messages_; }
  const std::vector<Trial>& broadcasts() const { return broadcasts_; }
  /// Of conversations' first or last messages.
  std::optional<Stretch> stretch(bool of_first) const;
  /// The mean time of the conversations' puts, over the mean round trip of their pairs.
  std::optional<double> round_trips_of_put() const;
  /// The first few.
  const std::vector<std::string>& violations() const { return violations_; }

  // For the judges of the other services.
  Duration deadline() const { return deadline_; }
  bool calm_since(Duration time) const { return calm_since_ && *calm_since_ <= time; }
  std::size_t open(std::vector<Trial>& trials);
  /// A failure breaks an invariant if the trial began in calm.
  void close(Trial& trial, Trial::Outcome outcome, const std::string& failure);
  void violate(const std::string& what);
  /// Gets what arrives on other channels than the default.
  std::function<void(Machine&, const Delivery&)> on_delivery;

 private:
  struct PendingSend {
    Party from;
    std::size_t trial = 0;
    bool broadcast = false;
    std::vector<Party> recipients;
    /// Machine numbers, and for a broadcast their lives too: its duplicates are not remembered across
    /// restarts.
    std::set<std::pair<std::size_t, std::uint64_t>> arrived;
  };

  struct Timed {
    std::size_t message = 0;
    Duration direct{};
    bool first = false;
  };

  /// The origin and the ID.
  using LookupKey = std::pair<PeerId, RingId>;

  struct Answer {
    /// Whoever gave it owned the ID at that moment.
    bool right = false;
    std::uint32_t hops = 0;
    Duration time{};
  };

  void watch(Machine& machine);
  void end_lookup(std::size_t lookup, const LookupKey& key, const Party& origin,
                  const Result<Answer>& answer);
  void on_arrival(Machine& machine, std::string_view payload);
  void on_receipt(std::size_t serial, const chord::Receipt& receipt);
  void dispatch(PendingSend pending, const chord::Destination& to);
  void conclude(std::size_t serial);

  World& world_;
  TrueRing ring_;
  Duration deadline_;
  std::size_t message_bytes_;
  std::optional<Duration> calm_since_;
  Duration last_move_ = Duration::min();
  std::pair<std::string, Duration> flaw_since_;
  bool excused_ = false;
  std::size_t open_trials_ = 0;
  std::vector<Trial> lookups_;
  std::vector<Trial> messages_;
  std::vector<Trial> broadcasts_;
  std::vector<PendingSend> pending_;
  std::vector<Timed> timed_;
  Duration puts_took_{};
  Duration puts_round_trips_{};
  /// For each open lookup, the first answer of each peer that has given one since it began.
  std::map<LookupKey, std::map<std::size_t, std::map<PeerId, Answer>>> answers_;
  std::vector<std::string> violations_;
};

}  // namespace chordd::sim
