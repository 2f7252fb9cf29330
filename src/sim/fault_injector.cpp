#include "sim/fault_injector.hpp"

#include <algorithm>

#include "core/digest.hpp"
#include "peer/peer.hpp"
#include "sim/endpoint.hpp"
#include "view/words.hpp"

namespace chordd::sim {
namespace {

/// Every peer joins by this name, which the operator keeps pointing at a machine that can be a super peer.
const Address bootstrap{"bootstrap.test", default_port};
/// A peer takes part in traffic from this long after its start, whether or not it has joined.
constexpr Duration counts_after = 10s;
/// One in so many jobs goes to the queue that only fills, and one in so many reads counts that.
constexpr std::size_t backlog_share = 4;

}  // namespace

FaultInjector::FaultInjector(const Scenario& scenario, World& world, Judge& judge, ChannelJudge& channels,
                             TopicJudge& topics, DataJudge& data)
    : scenario_(scenario),
      world_(world),
      judge_(judge),
      channels_(channels),
      topics_(topics),
      data_(data),
      random_(mix(scenario.seed) + 1) {
  world.network.loss = scenario.loss;
  world.network.bytes_per_second = scenario.bytes_per_second;
  if (scenario.loss > 0) data.referee.note_failure();
  world.network.dns = [this](const Station&, const std::string& name) -> Station* {
    return name == bootstrap.host ? anchor() : nullptr;
  };
}

RingId FaultInjector::place(std::string_view text) const {
  const std::string salted = fmt::format("{}/{}", scenario_.seed, text);
  return {leading_bits(*digest(scenario_.hash, salted)) >> (64 - scenario_.id_bits)
                                                               << (64 - scenario_.id_bits)};
}

/// One that has never heard of the network's data would found a new, empty network if it were left alone.
bool FaultInjector::can_carry_on(const Machine& machine) const {
  const bool has_data = data_.store.write_answers.unmarked + data_.queues.push_answers.unmarked > 0;
  return machine.can_be_super() && (!has_data || !machine.disk.load("ring_time").empty());
}

Machine* FaultInjector::anchor() {
  if (anchor_ != nullptr && std::ranges::count(present_, anchor_) > 0) return anchor_;
  // The oldest is the likeliest to have joined.
  const auto rank = [this](const Machine* each) { return std::pair(!can_carry_on(*each), each->number); };
  return anchor_ = present_.empty() ? nullptr : *std::ranges::min_element(present_, {}, rank);
}

Machine* FaultInjector::pick(const std::function<bool(const Machine&)>& fit) {
  if (present_.empty()) return nullptr;
  for (int tries = 0; tries < 16; ++tries) {
    if (Machine* machine = random_.pick(present_); machine->active() && fit(*machine)) return machine;
  }
  std::vector<Machine*> all = present_;
  std::erase_if(all, [&](const Machine* machine) { return !machine->active() || !fit(*machine); });
  return all.empty() ? nullptr : random_.pick(all);
}

/// Never the last that can be a super peer, without which no network is possible.
Machine* FaultInjector::pick_victim() {
  const auto carries = [this](const Machine* each) { return can_carry_on(*each); };
  const auto first = std::ranges::find_if(present_, carries);
  const bool several = first != present_.end() && std::any_of(first + 1, present_.end(), carries);
  return pick([&](const Machine& machine) {
    return several || !machine.can_be_super() || (first != present_.end() && *first != &machine);
  });
}

void FaultInjector::join() {
  const std::size_t number = world_.machines().size();
  if (number == Network::max_stations ||
      (scenario_.id_bits < 64 && used_ids_.size() >> scenario_.id_bits != 0)) {
    overflow_ = invalid("the scenario starts more than {} peers, for which there are too few {}", number,
                        number == Network::max_stations ? "addresses" : "IDs; raise world.id_bits");
    return;
  }
  Settings settings = scenario_.settings;
  const bool first = present_.empty();
  if (first && settings.role == RoleSetting::Edge) settings.role = RoleSetting::Super;
  if (!first && random_.chance(scenario_.edge)) settings.role = RoleSetting::Edge;
  // Through any peer that has joined, so that edge peers spread out, and by the name in case that one goes.
  if (const Machine* guide = pick([](const Machine& it) { return !it.behind_nat && it.peer().ready(); })) {
    settings.join.push_back(guide->address());
  }
  if (scenario_.bootstrap_name) settings.join.push_back(bootstrap);
  if (settings.join.empty() && !first) settings.join.push_back(anchor()->address());
  // With PIS, peers choose their own IDs; an experiment with narrow ones needs them given.
  const bool given_id = !settings.ring_pis || scenario_.id_bits < 64;
  for (int attempt = 0; given_id && (!settings.ring_id || !used_ids_.insert(*settings.ring_id).second);
       ++attempt) {
    settings.ring_id = place(fmt::format("peer {} {}", number, attempt));
  }
  if (!first && random_.chance(scenario_.duplicate_ids)) {
    const Machine& other = *random_.pick(present_);
    if (other.started()) settings.ring_id = other.peer().overlay.self.ring_id();
  }
  Machine& machine = world_.add(std::move(settings));
  machine.behind_nat = !first && random_.chance(scenario_.nat);
  machine.symmetric_nat =
      machine.behind_nat && scenario_.symmetric > 0 && random_.chance(scenario_.symmetric);
  machine.sync_time = scenario_.sync_time.draw(random_);
  machine.clock_offset = scaled(scenario_.clock_offset.high, 2 * random_.unit() - 1);
  machine.clock_rate = 1 + scenario_.clock_drift * (2 * random_.unit() - 1);
  present_.push_back(&machine);
  machine.start();
}

void FaultInjector::join_stranded_host() {
  if (present_.size() != 1 || !present_.front()->active()) return;
  if (present_.front()->peer().nat.reachability.verdict() == false) join();
}

void FaultInjector::remove(Machine* machine, bool orderly) {
  if (machine == nullptr) return;
  std::erase(present_, machine);
  if (machine->settings.ring_id) used_ids_.erase(*machine->settings.ring_id);
  machine->retired = true;
  lost_.insert(machine->name());
  if (orderly) {
    leave(*machine);
  } else {
    machine->crash();
  }
}

void FaultInjector::leave(Machine& machine) {
  data_.referee.note_leaving(machine);
  machine.stop();
}

void FaultInjector::start_when_stopped(Machine& machine, Duration delay) {
  later(delay, [this, &machine, life = machine.life()] {
    if (machine.life() != life) return;
    if (machine.started()) {
      start_when_stopped(machine, 1s);
    } else {
      machine.start();
    }
  });
}

/// Starts a copy of a running host, under its name or another and in any role. It must give way, and stays
/// that way.
void FaultInjector::clone(const Machine& original) {
  if (world_.machines().size() == Network::max_stations) return;
  Settings settings = original.settings;
  if (random_.chance(0.5)) settings.name = *Name::parse(fmt::format("p{}", world_.machines().size()));
  if (random_.chance(0.5)) settings.role = random_.chance(0.5) ? RoleSetting::Edge : RoleSetting::Super;
  settings.join = {anchor()->address()};
  Machine& copy = world_.add_clone(original, std::move(settings));
  copy.behind_nat = random_.chance(scenario_.nat);
  copy.clock_offset = scaled(scenario_.clock_offset.high, 2 * random_.unit() - 1);
  copy.start();
  world_.scheduler.after(judge_.deadline(), [this, &copy, begun = world_.now()] {
    if (judge_.calm_since(begun) && !copy.peer().overlay.links.twins().problem())
      judge_.violate(fmt::format("identity: the clone p{} has not given way", copy.number));
  });
}

/// Every host stops at once. Some come back, and the others later.
void FaultInjector::cut_power(const Phase& phase) {
  const Duration off_for = phase.down_for.draw(random_);
  const Duration late_by = phase.late_by.draw(random_);
  const double early_share = random_.unit();
  for (Machine& machine : world_.machines()) {
    if (!machine.started()) continue;
    machine.crash();
    if (machine.retired) continue;
    const Duration booting = random_.between({}, 2s);
    start_when_stopped(machine, off_for + booting + (random_.chance(early_share) ? 0s : late_by));
  }
}

/// All super peers, or any part of the hosts, stop in good order at once: for good, or to come back. One that
/// can be a super peer stays.
void FaultInjector::stop_group(const Phase& phase) {
  const bool super_peers = random_.chance(0.5);
  const bool for_good = random_.chance(0.5);
  const double share = random_.unit();
  const auto in_group = [&](const Machine& each) { return super_peers && each.peer().overlay.ring.member(); };
  const auto fit = [&](const Machine& each) { return can_carry_on(each) && each.peer().ready(); };
  const Machine* stays = pick([&](const Machine& each) { return fit(each) && !in_group(each); });
  if (stays == nullptr) stays = pick(fit);
  if (stays == nullptr) return;
  for (Machine* machine : world_.active()) {
    if (machine == stays || !(super_peers ? in_group(*machine) : random_.chance(share))) continue;
    if (for_good) {
      remove(machine, true);
    } else {
      leave(*machine);
      start_when_stopped(*machine, phase.down_for.draw(random_));
    }
  }
}

/// A host comes back with its key and an empty data.db, and every second time without its state.db too.
void FaultInjector::reinstall(const Phase& phase) {
  Machine* machine = pick_victim();
  if (machine == nullptr) return;
  machine->crash();
  data_.on_parting(*machine);
  machine->records = {};
  lost_.insert(machine->name());
  if (random_.chance(0.5) && scenario_.bootstrap_name) {
    machine->disk = {};
    machine->settings.join = {bootstrap};
    if (anchor_ == machine) anchor_ = nullptr;
  }
  start_when_stopped(*machine, phase.down_for.draw(random_));
}

void FaultInjector::later(Duration delay, std::function<void()> action) {
  busy_until_ = std::max(busy_until_, world_.now() + delay);
  world_.scheduler.after(delay, [this, action = std::move(action)] {
    judge_.note_fault();
    action();
  });
}

void FaultInjector::perform(Action action, const Phase& phase) {
  if (!is_fault(action)) return start_traffic(action, phase);
  judge_.note_fault();
  if (action != Action::Join && action != Action::Leave && action != Action::StopGroup)
    data_.referee.note_failure();
  const auto anybody = [](const Machine&) { return true; };
  switch (action) {
    case Action::Join:
      return join();
    case Action::Leave:
    case Action::Crash:
      return remove(pick_victim(), action == Action::Leave);
    case Action::Replace:
      remove(pick_victim(), false);
      return join();
    case Action::Restart:
      if (Machine* machine = pick(anybody)) {
        machine->crash();
        start_when_stopped(*machine, phase.down_for.draw(random_));
      }
      return;
    case Action::Freeze:
      if (Machine* machine = pick(anybody)) {
        machine->freeze();
        const Duration lasts = phase.freeze_for.draw(random_);
        data_.referee.note_impairment(world_.now() + lasts);
        later(lasts, [machine] { machine->thaw(); });
      }
      return;
    case Action::PowerCut:
      return cut_power(phase);
    case Action::StopGroup:
      return stop_group(phase);
    case Action::Reinstall:
      return reinstall(phase);
    default:
      return strike_links(action, {1, 1}, {}, phase);
  }
}

void FaultInjector::strike_links(Action action, const Amount& amount, Duration period, const Phase& phase) {
  std::vector<std::shared_ptr<TcpLink>> links;
  for (Machine* machine : world_.active()) {
    for (auto& link : machine->endpoint()->links()) {
      if (link->station(0) == machine) links.push_back(std::move(link));
    }
  }
  for (std::size_t left = links.empty() ? 0 : amount.draw(random_, links.size(), period); left > 0; --left) {
    judge_.note_fault();
    strike(*random_.pick(links), action, phase);
  }
}

void FaultInjector::strike(TcpLink& link, Action action, const Phase& phase) {
  data_.referee.note_failure();
  if (action == Action::Reset) return link.reset();
  // A cut or stalled link may show its effect long after; until then the network only looks calm.
  const Duration lasts =
      action == Action::Cut ? 2 * scenario_.settings.link_idle : phase.stall_for.draw(random_);
  if (action == Action::Cut) {
    link.cut();
  } else {
    link.stall(lasts);
  }
  data_.referee.note_impairment(world_.now() + lasts);
  later(lasts, [] {});
}

void FaultInjector::start_traffic(Action action, const Phase& phase) {
  const auto counts = [this](const Machine& machine) {
    return world_.now() - machine.started_at() >= counts_after;
  };
  if (action == Action::Lookup) {
    Machine* from = pick([](const Machine& machine) { return machine.peer().overlay.ring.member(); });
    if (from != nullptr) judge_.look_up(*from, place(fmt::format("lookup {}", judge_.lookups().size())));
    return;
  }
  Machine* from = pick(counts);
  if (from == nullptr) return;
  if (action == Action::Clone) return clone(*from);
  if (action == Action::Broadcast) return judge_.broadcast(*from);
  if (action == Action::Publish) return topics_.publish(*from);
  if (action == Action::Write) {
    const bool large = phase.large_values > 0 && random_.chance(phase.large_values);
    return data_.store.write(*from, large ? random_.below(scenario_.settings.limits_message) : 0);
  }
  if (action == Action::Read) {
    const bool of_backlog = scenario_.has(Action::Job) && random_.below(backlog_share) == 0;
    if (of_backlog) return data_.queues.count(*from);
    return data_.store.read(*from);
  }
  if (action == Action::Job) return data_.queues.push(*from, random_.below(backlog_share) != 0);
  std::vector<Machine*> to;
  for (std::size_t wanted = action == Action::Stream ? 1 + random_.below(3) : 1; to.size() < wanted;) {
    Machine* other = pick(
        [&](const Machine& it) { return &it != from && counts(it) && std::ranges::count(to, &it) == 0; });
    if (other == nullptr) break;
    to.push_back(other);
  }
  if (to.empty()) return;
  if (action == Action::Stream) return channels_.stream(*from, to);
  if (action == Action::Reliable) return channels_.send_reliably(*from, *to[0]);
  if (action == Action::Pair) {
    judge_.converse(*from, *to[0]);
  } else {
    judge_.send(*from, *to[0]);
  }
}

void FaultInjector::partition(std::size_t parts, bool one_way) {
  judge_.note_fault();
  data_.referee.note_failure();
  world_.network.set_barrier([parts, one_way, salt = random_.next()](const Station& from, const Station& to) {
    const std::size_t source = mix(salt + from.number) % parts;
    const std::size_t target = mix(salt + to.number) % parts;
    return one_way ? source < target : source != target;
  });
}

void FaultInjector::block_pairs(double share) {
  judge_.note_fault();
  data_.referee.note_failure();
  world_.network.set_barrier([share, salt = random_.next()](const Station& from, const Station& to) {
    return &from != &to && Random(salt + mix(from.number + 1) + mix(to.number + 1)).chance(share);
  });
}

void FaultInjector::wall_in_site(double share) {
  judge_.note_fault();
  data_.referee.note_failure();
  const Machine* forwarded = pick([](const Machine& each) { return !each.behind_nat; });
  const auto in_site = [share, forwarded, salt = random_.next()](const Station& each) {
    return &each == forwarded || Random(salt + each.number).chance(share);
  };
  world_.network.dial_barrier = [in_site, forwarded](const Station& from, const Station& to) {
    return in_site(to) && !in_site(from) && &to != forwarded;
  };
}

std::string FaultInjector::forget_lost_hosts() {
  std::string amiss;
  std::set<std::string> names;
  const std::vector<Machine*> members = judge_.ring().members();
  for (const Machine* owner : members) {
    const Peer& peer = owner->peer();
    if (!peer.records.version_clock.running()) continue;
    for (const auto& [range, health] : peer.ranges.keeper.health().pieces(peer.ranges.keeper.arc())) {
      if (health.majority) continue;
      amiss = fmt::format("store: {} has no majority from {} on; it has {}, and waits for {}", owner->name(),
                          range.first.hex(), view::joined(health.present), view::joined(health.awaited));
      // Where nobody remembers the holders, the names are guesses, and may be those of running hosts.
      const bool guessed = peer.ranges.table.at(range.first).sets.empty();
      for (const std::string& name : health.awaited) {
        if (lost_.contains(name) || (guessed && !lost_.empty())) names.insert(name);
      }
      if (guessed && health.awaited.empty() && !lost_.empty()) names.insert(*lost_.begin());
    }
  }
  for (const std::string& name : names) {
    data_.referee.note_forgetting();
    members.front()->peer().store.walk.forget(name, judge_.deadline(), [](const auto&) {});
  }
  return amiss;
}

void FaultInjector::degrade(std::optional<double> loss, std::optional<std::uint64_t> bytes_per_second) {
  judge_.note_fault();
  data_.referee.note_failure();
  world_.network.loss = loss.value_or(scenario_.loss);
  world_.network.bytes_per_second = bytes_per_second.value_or(scenario_.bytes_per_second);
}

void FaultInjector::heal() {
  world_.network.loss = scenario_.loss;
  world_.network.bytes_per_second = scenario_.bytes_per_second;
  if (!world_.network.partitioned()) return;
  data_.referee.note_impairment(world_.now());
  world_.network.dial_barrier = nullptr;
  world_.network.set_barrier({});
}

}  // namespace chordd::sim
