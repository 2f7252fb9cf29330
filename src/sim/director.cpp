#include "sim/director.hpp"

#include <algorithm>

#include "core/digest.hpp"
#include "sim/endpoint.hpp"

namespace chordd::sim {
namespace {

/// Every peer joins by this name, which the operator keeps pointing at a machine that can be a super peer.
const Address bootstrap{"bootstrap.test", default_port};
/// A peer takes part in traffic from this long after its start, whether or not it has joined.
constexpr Duration counts_after = 10s;

bool can_be_super(const Machine& machine) {
  return !machine.behind_nat && machine.settings.role != RoleSetting::Edge;
}

}  // namespace

Director::Director(const Scenario& scenario, World& world, Judge& judge, ChannelJudge& channels,
                   DataJudge& data)
    : scenario_(scenario),
      world_(world),
      judge_(judge),
      channels_(channels),
      data_(data),
      random_(mix(scenario.seed) + 1) {
  world.network.loss = scenario.loss;
  world.network.bytes_per_second = scenario.bytes_per_second;
  world.network.dns = [this](const Station&, const std::string& name) -> Station* {
    return name == bootstrap.host ? anchor() : nullptr;
  };
}

RingId Director::place(std::string_view text) const {
  const std::string salted = fmt::format("{}/{}", scenario_.seed, text);
  return {leading_bits(*digest(scenario_.hash, salted)) >> (64 - scenario_.id_bits)
                                                               << (64 - scenario_.id_bits)};
}

Machine* Director::anchor() {
  if (anchor_ != nullptr && std::ranges::count(present_, anchor_) > 0) return anchor_;
  // The oldest is the likeliest to have joined.
  const auto rank = [](const Machine* each) { return std::pair(!can_be_super(*each), each->number); };
  return anchor_ = present_.empty() ? nullptr : *std::ranges::min_element(present_, {}, rank);
}

Machine* Director::pick(const std::function<bool(const Machine&)>& fit) {
  if (present_.empty()) return nullptr;
  for (int tries = 0; tries < 16; ++tries) {
    if (Machine* machine = random_.pick(present_); machine->active() && fit(*machine)) return machine;
  }
  std::vector<Machine*> all = present_;
  std::erase_if(all, [&](const Machine* machine) { return !machine->active() || !fit(*machine); });
  return all.empty() ? nullptr : random_.pick(all);
}

/// Never the last that can be a super peer, without which no network is possible.
Machine* Director::pick_victim() {
  const auto first = std::ranges::find_if(present_, [](const Machine* each) { return can_be_super(*each); });
  const bool several =
      first != present_.end() &&
      std::any_of(first + 1, present_.end(), [](const Machine* each) { return can_be_super(*each); });
  return pick([&](const Machine& machine) { return several || !can_be_super(machine); });
}

void Director::join() {
  const std::size_t number = world_.machines().size();
  if (number == Network::most_stations ||
      (scenario_.id_bits < 64 && used_ids_.size() >> scenario_.id_bits != 0)) {
    overflow_ = invalid("the scenario starts more than {} peers, for which there are too few {}", number,
                        number == Network::most_stations ? "addresses" : "IDs; raise world.id_bits");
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

void Director::remove(Machine* machine, bool orderly) {
  if (machine == nullptr) return;
  std::erase(present_, machine);
  if (machine->settings.ring_id) used_ids_.erase(*machine->settings.ring_id);
  machine->retired = true;
  orderly ? machine->stop() : machine->crash();
}

void Director::later(Duration delay, std::function<void()> action) {
  busy_until_ = std::max(busy_until_, world_.now() + delay);
  world_.scheduler.after(delay, [this, action = std::move(action)] {
    judge_.note_fault();
    action();
  });
}

void Director::perform(Action action, const Phase& phase) {
  if (!is_fault(action)) return start_traffic(action);
  judge_.note_fault();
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
        later(phase.down_for.draw(random_), [machine] { machine->start(); });
      }
      return;
    case Action::Freeze:
      if (Machine* machine = pick(anybody)) {
        machine->freeze();
        later(phase.freeze_for.draw(random_), [machine] { machine->thaw(); });
      }
      return;
    default:
      return strike_links(action, {1, 1}, {}, phase);
  }
}

void Director::strike_links(Action action, const Amount& amount, Duration period, const Phase& phase) {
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

void Director::strike(TcpLink& link, Action action, const Phase& phase) {
  if (action == Action::Reset) return link.reset();
  // A cut or stalled link may show its effect long after; until then the network only looks calm.
  const Duration lasts =
      action == Action::Cut ? 2 * scenario_.settings.link_idle : phase.stall_for.draw(random_);
  action == Action::Cut ? link.cut() : link.stall(lasts);
  later(lasts, [] {});
}

void Director::start_traffic(Action action) {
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
  if (action == Action::Broadcast) return judge_.broadcast(*from);
  if (action == Action::Publish) return channels_.publish(*from);
  if (action == Action::Write) return data_.write(*from);
  if (action == Action::Read) return data_.read(*from);
  if (action == Action::Job) return data_.push(*from);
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
  action == Action::Pair ? judge_.converse(*from, *to[0]) : judge_.send(*from, *to[0]);
}

void Director::partition(std::size_t parts, bool one_way) {
  judge_.note_fault();
  world_.network.set_barrier([parts, one_way, salt = random_.next()](const Station& from, const Station& to) {
    const std::size_t source = mix(salt + from.number) % parts;
    const std::size_t target = mix(salt + to.number) % parts;
    return one_way ? source < target : source != target;
  });
}

void Director::heal() {
  world_.network.set_barrier({});
}

}  // namespace chordd::sim
