#include "sim/run.hpp"

#include <algorithm>

#include "sim/fault_injector.hpp"

namespace chordd::sim {
namespace {

constexpr Duration start_per_peer = 20ms;
constexpr Duration max_start_up = 10min;
/// Convergence must last this long to count, since frames from before it may still be under way.
constexpr Duration confirmation = 10s;
/// For the last jobs to be worked, and the last copies made.
constexpr Duration max_repair = 3min;
constexpr Duration forgetting_pause = 5s;
constexpr std::size_t peers_without_matrix = 490;
constexpr int samples_per_run = 150;
constexpr std::size_t max_actions = 10'000'000;

Delays delays_for(const Scenario& scenario, const RunOptions& options, Random& random) {
  const Duration delay = scenario.delay.draw(random);
  if (options.matrix) return matrix_delays(*options.matrix);
  return scenario.uniform_delay ? uniform_delays(delay) : synthetic_delays(delay, scenario.seed);
}

class Run {
 public:
  Run(const Scenario& scenario, const RunOptions& options)
      : scenario_(scenario),
        options_(options),
        random_(mix(scenario.seed) + 2),
        world_(scenario.seed, delays_for(scenario, options, random_)),
        judge_(world_, scenario.deadline.draw(random_), scenario.message_bytes),
        channel_judge_(world_, judge_, mix(scenario.seed) + 3),
        topic_judge_(world_, judge_, mix(scenario.seed) + 5,
                     scenario.has(Action::Publish) && scenario.patterns == 0, scenario.patterns),
        data_judge_(world_, judge_, mix(scenario.seed) + 4, scenario.has(Action::Job), scenario.store_keys),
        injector_(scenario, world_, judge_, channel_judge_, topic_judge_, data_judge_) {
    world_.log = options.log;
    world_.started.connect([this](Machine& machine) {
      machine.peer().overlay.self.moved.connect([this, &machine] { reorganised_.insert(&machine); });
    });
    world_.stopping.connect([this](Machine& machine) { add_counters(stopped_, machine); });
  }

  Result<Results> play() {
    std::vector<std::pair<const Phase*, Duration>> plan;
    for (const Phase& phase : scenario_.phases) {
      for (std::size_t left = phase.repeat.draw(random_, 0, {}); left > 0; --left) {
        plan.emplace_back(&phase, phase.duration.draw(random_));
        planned_ += plan.back().second;
      }
    }
    start_up();
    measuring_since_ = world_.now();
    const std::uint64_t upkeep_before = world_.network.upkeep_bytes;
    take_sample();
    for (const auto& [phase, duration] : plan) {
      if (const auto played = play(*phase, duration); !played) return played.error();
    }
    results_.upkeep_bytes_per_peer_second = upkeep_since(upkeep_before, 0);
    if (injector_.overflow()) return *injector_.overflow();
    wind_down();
    return collect();
  }

 private:
  static void add_counters(Sample& sample, const Machine& machine) {
    sample.peers_timed_out += machine.peer().env.counters.peers_timed_out;
    sample.requests_repeated += machine.peer().env.counters.requests_repeated;
  }

  void begin(const std::string& name) { results_.phases.push_back({name, world_.now()}); }

  void start_up() {
    begin("start-up");
    std::size_t peers = scenario_.peers.draw(random_, 0, {});
    if (peers == 0) peers = options_.matrix ? options_.matrix->size : peers_without_matrix;
    Duration within = scenario_.start_within.draw(random_);
    if (scenario_.start_within.high == Duration::zero()) within = start_per_peer * static_cast<int>(peers);
    planned_ += within;
    for (std::size_t i = 0; i < peers; ++i) {
      const Duration time = scaled(within, static_cast<double>(i) / static_cast<double>(peers));
      world_.scheduler.at(time, [this] { injector_.perform(Action::Join, {}); });
    }
    if (!scenario_.settle_first) return;
    advance(within);
    settle(max_start_up);
  }

  Result<void> play(const Phase& phase, Duration duration) {
    begin(phase.name);
    const std::size_t peers = world_.active().size();
    const auto omitted = [&] { return random_.chance(phase.omit); };
    const std::size_t parts = phase.partition.draw(random_, 0, {});
    const bool cut = parts > 1 && !omitted();
    if (cut) injector_.partition(parts, random_.chance(phase.one_way));
    if (!cut && phase.blocked_pairs > 0 && !omitted()) injector_.block_pairs(phase.blocked_pairs);
    if (phase.site > 0 && !omitted()) injector_.wall_in_site(phase.site);
    const auto loss = phase.loss && !omitted() ? phase.loss : std::nullopt;
    const auto bandwidth = phase.bytes_per_second && !omitted() ? phase.bytes_per_second : std::nullopt;
    if (loss || bandwidth) injector_.degrade(loss, bandwidth);
    for (const auto& [action, amount] : phase.actions) {
      if (is_fault(action) && omitted()) continue;
      if (strikes_link(action) && amount.share) {
        strike_links(action, amount, phase, duration);
        continue;
      }
      const std::size_t count = amount.draw(random_, peers, duration);
      actions_ += count;
      if (actions_ > max_actions) return invalid("the scenario has more than {} actions", max_actions);
      for (std::size_t i = 0; i < count; ++i) {
        world_.scheduler.after(amount.per ? random_.between({}, duration) : Duration::zero(),
                               [this, kind = action, &phase] { injector_.perform(kind, phase); });
      }
    }
    reorganised_.clear();
    const double peer_seconds_before = peer_seconds_;
    const std::uint64_t upkeep_before = world_.network.upkeep_bytes;
    world_.run_for({});
    if (phase.settle) {
      settle(duration);
    } else {
      advance(duration);
    }
    if (!phase.settle) results_.phases.back().took = duration;
    results_.phases.back().reorganised = reorganised_.size();
    results_.phases.back().upkeep_bytes_per_peer_second = upkeep_since(upkeep_before, peer_seconds_before);
    if (phase.actions.contains(Action::Pair)) results_.coordinate_error = coordinate_error(world_);
    injector_.heal();
    return {};
  }

  std::optional<double> upkeep_since(std::uint64_t bytes, double peer_seconds) const {
    if (peer_seconds_ <= peer_seconds) return std::nullopt;
    return static_cast<double>(world_.network.upkeep_bytes - bytes) / (peer_seconds_ - peer_seconds);
  }

  /// Links come and go, so a share of them is taken anew every second.
  void strike_links(Action action, Amount amount, const Phase& phase, Duration duration) {
    amount.low = amount.high = amount.low + (amount.high - amount.low) * random_.unit();
    for (Duration time{}; time < (amount.per ? duration : 1us); time += 1s) {
      world_.scheduler.after(time, [=, this, &phase] { injector_.strike_links(action, amount, 1s, phase); });
    }
  }

  void wind_down() {
    begin("wind-down");
    settle(scenario_.converge_within.draw(random_));
    for (const Duration end = world_.now() + max_repair; !data_judge_.outstanding().empty(); advance(1s)) {
      if (world_.now() < end) continue;
      judge_.violate(data_judge_.outstanding());
      break;
    }
    data_judge_.store.read_all();
    while (!judge_.idle() || !channel_judge_.idle()) advance(1s);
    take_sample();
  }

  /// A restart is put off for as long as its peer is still shutting down.
  void await_end_of_faults() {
    const Duration end = std::max(injector_.busy_until(), world_.now()) + max_repair;
    while (world_.now() < injector_.busy_until()) {
      if (world_.now() >= end)
        return judge_.violate("a peer is still shutting down, 3 minutes after the faults");
      advance(injector_.busy_until() - world_.now());
    }
  }

  /// The time allowed counts from the end of the last freeze, restart or stall.
  void settle(Duration allowed) {
    await_end_of_faults();
    injector_.join_stranded_host();
    const Duration begun = world_.now();
    const Duration step = std::clamp<Duration>(static_cast<int>(world_.machines().size()) * 500us, 100ms, 1s);
    bool converged = false;
    Duration since{};
    for (;; advance(step)) {
      const Survey survey = judge_.survey();
      if (world_.log && !survey.converged()) {
        world_.log(LogLevel::Info,
                   fmt::format("{:10.3f} judge: {}", seconds(world_.now()), survey.first_flaw));
      }
      if (!converged) since = world_.now();
      converged = survey.converged() || (converged && judge_.excused());
      if (converged && world_.now() - since >= confirmation) break;
      if (converged || world_.now() + step - begun <= allowed) continue;
      if (results_.flaw.empty())
        results_.flaw = fmt::format("{}: {}", results_.phases.back().name, survey.first_flaw);
      break;
    }
    results_.phases.back().settled = converged;
    results_.phases.back().took = since - begun;
    if (converged) mend_store();
    // Loss stalls links at any time, so a lossy world is never calm.
    if (converged && scenario_.loss == 0) judge_.declare_calm();
  }

  /// The network has been converged for long enough for every range to have its majority, unless hosts are
  /// lost.
  void mend_store() {
    const Duration end = world_.now() + max_repair;
    // An owner whose predecessor has just left learns only later which ranges it has, and how they are.
    const auto knows_its_ranges = [this](const Machine* each) {
      const Peer& peer = each->peer();
      const RingId start = peer.overlay.ring.arc_start();
      const bool begins_at_a_member = judge_.ring().owner(start)->peer().overlay.self.ring_id() == start;
      return (begins_at_a_member && peer.ranges.keeper.surveyed()) || !peer.records.version_clock.running();
    };
    const auto look = [&] {
      while (world_.now() < end && !std::ranges::all_of(judge_.ring().members(), knows_its_ranges))
        advance(100ms);
      return injector_.forget_lost_hosts();
    };
    for (std::string amiss; !(amiss = look()).empty(); advance(forgetting_pause)) {
      if (!data_judge_.referee.forgotten() || world_.now() >= end) return judge_.violate(amiss);
    }
  }

  void advance(Duration duration) {
    const Duration sample_period = std::max<Duration>(planned_ / samples_per_run, 500ms);
    for (const Duration end = world_.now() + duration; world_.now() < end;) {
      const Duration step = std::min({end - world_.now(), sample_period, Duration(5s)});
      if (measuring_since_) peer_seconds_ += static_cast<double>(started()) * seconds(step);
      world_.run_for(step);
      if (measuring_since_ && world_.now() - results_.samples.back().time >= sample_period) take_sample();
      if (options_.progress)
        options_.progress(world_.now() / (planned_ + 2.0 * confirmation), results_.phases.back().name);
    }
  }

  std::size_t started() {
    return static_cast<std::size_t>(std::ranges::count_if(world_.machines(), &Machine::started));
  }

  void take_sample() {
    Sample sample = stopped_;
    sample.time = world_.now();
    sample.survey = judge_.survey();
    for (const Machine& machine : world_.machines()) {
      if (machine.started()) add_counters(sample, machine);
    }
    results_.samples.push_back(std::move(sample));
  }

  Results collect() {
    results_.seed = scenario_.seed;
    results_.digest = world_.network.digest;
    results_.violations = judge_.violations();
    results_.lookups = judge_.lookups();
    results_.messages = judge_.messages();
    results_.broadcasts = judge_.broadcasts();
    results_.services = {
        {"reliable", Tally::of(channel_judge_.reliable)}, {"streams", Tally::of(channel_judge_.streams)},
        {"publishes", Tally::of(topic_judge_.publishes)}, {"writes", Tally::of(data_judge_.store.writes)},
        {"reads", Tally::of(data_judge_.store.reads)},    {"jobs", Tally::of(data_judge_.queues.jobs)},
        {"counts", Tally::of(data_judge_.queues.counts)}};
    results_.provisional = {{"writes", data_judge_.store.write_answers.provisional},
                            {"reads", data_judge_.store.read_answers.provisional},
                            {"jobs", data_judge_.queues.push_answers.provisional},
                            {"counts", data_judge_.queues.count_answers.provisional}};
    if (!data_judge_.store.writes.empty() || !data_judge_.queues.jobs.empty())
      results_.lost_with_disks = data_judge_.store.lost() + data_judge_.queues.lost();
    for (const Duration each : data_judge_.store.restorations) results_.restorations.push_back(seconds(each));
    std::ranges::sort(results_.restorations);
    results_.stretch = judge_.stretch(false);
    results_.round_trips_of_put = judge_.round_trips_of_put();
    results_.first_stretch = judge_.stretch(true);
    for (const Machine* machine : world_.active()) {
      const Overlay& overlay = machine->peer().overlay;
      if (!overlay.ring.member())
        results_.edge_links.push_back(static_cast<double>(overlay.links.all_linked().size()));
    }
    results_.simulated = world_.now();
    results_.topology = topology_of(world_, judge_.ring());
    const std::vector<Machine*> members = judge_.ring().members();
    std::map<const Machine*, double> keys;
    for (std::size_t key = 0; key < scenario_.keys_per_peer * members.size(); ++key) {
      ++keys[judge_.ring().owner(injector_.place(fmt::format("key {}", key)))];
    }
    for (const Machine* member : members) {
      results_.links.push_back(static_cast<double>(member->peer().overlay.links.all_linked().size()));
      results_.load.push_back(static_cast<double>(member->peer().env.counters.frames_relayed));
      results_.keys.push_back(keys[member]);
    }
    return std::move(results_);
  }

  const Scenario& scenario_;
  const RunOptions& options_;
  Random random_;
  World world_;
  Judge judge_;
  ChannelJudge channel_judge_;
  TopicJudge topic_judge_;
  DataJudge data_judge_;
  FaultInjector injector_;
  Results results_;
  /// The counters of peers that are gone.
  Sample stopped_;
  std::set<const Machine*> reorganised_;
  Duration planned_{};
  std::optional<Duration> measuring_since_;
  double peer_seconds_ = 0;
  std::size_t actions_ = 0;
};

}  // namespace

Result<Results> run_scenario(const Scenario& scenario, const RunOptions& options) {
  return Run(scenario, options).play();
}

}  // namespace chordd::sim
