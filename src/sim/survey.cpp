#include "sim/survey.hpp"

#include <algorithm>
#include <cmath>

namespace chordd::sim {
namespace {

template <class... Args>
void note(Survey& survey, fmt::format_string<Args...> format, Args&&... args) {
  if (survey.first_flaw.empty()) survey.first_flaw = fmt::format(format, std::forward<Args>(args)...);
}

bool is(const Contact& contact, const Machine& machine) {
  return contact.id == machine.id() && contact.ring_id == machine.peer().overlay.self.ring_id();
}

void check_member(Survey& survey, const std::vector<Machine*>& members, std::size_t index) {
  const auto ahead = [&](std::size_t steps) -> const Machine& {
    return *members[(index + steps) % members.size()];
  };
  const Ring& ring = ahead(0).peer().overlay.ring;
  const std::string& name = ahead(0).name();
  const Machine& before = ahead(members.size() - 1);
  if (members.size() == 1 ? ring.predecessor().has_value()
                          : !ring.predecessor() || !is(*ring.predecessor(), before)) {
    note(survey, "ring: the predecessor of {} is {}, not {}", name,
         ring.predecessor() ? ring.predecessor()->name.text() : "nobody", before.name());
  }
  if (members.size() > 1 && before.peer().overlay.self.ring_id() == ahead(0).peer().overlay.self.ring_id()) {
    note(survey, "ring: {} and {} have the same ID", name, before.name());
  }
  const std::vector<Contact>& successors = ring.successors();
  const std::size_t configured = ahead(0).settings.ring_successors;
  const std::size_t due = std::min(members.size() - 1, configured != 0 ? configured : Ring::shortest_list);
  if (successors.size() < due) {
    survey.wrong_successor_entries += due - successors.size();
    survey.successor_entries += due - successors.size();
    note(survey, "ring: {} has {} successors, not {}", name, successors.size(), due);
  }
  survey.successor_entries += successors.size();
  for (std::size_t i = 0; i < successors.size(); ++i) {
    if (is(successors[i], ahead(i + 1))) continue;
    ++survey.wrong_successor_entries;
    note(survey, "ring: successor {} of {} is {}, not {}", i + 1, name, successors[i].name.text(),
         ahead(i + 1).name());
  }
}

void check_peer(Survey& survey, const Machine& machine, const TrueRing& ring) {
  const Peer& peer = machine.peer();
  const auto& location = peer.overlay.self.location();
  if (!peer.membership.own.settled() && location) survey.promoting = true;
  if (!peer.membership.own.settled())
    note(survey, "{} has not joined: {}", machine.name(), peer.membership.own.role_reason());
  if (const auto& super_peer = peer.overlay.uplink.super_peer()) {
    const Machine* truth = ring.owner(super_peer->ring_id);
    if (truth == nullptr || !is(*super_peer, *truth) || !truth->peer().overlay.edge_peers.has(machine.id())) {
      note(survey, "{} believes that it is attached to {}", machine.name(), super_peer->name.text());
    }
  }
  const Machine* holder = ring.owner(peer.naming.lease.name().ring_id());
  const Lease* lease =
      holder == nullptr ? nullptr : holder->peer().naming.registry.table().find(peer.naming.lease.name());
  if (lease == nullptr || lease->binding.released || lease->binding.location != location ||
      lease->binding.incarnation != peer.naming.lease.incarnation() || !peer.naming.lease.current()) {
    ++survey.wrong_names;
    note(survey, "name: {} is not bound to its true location", machine.name());
  }
}

}  // namespace

TrueRing::TrueRing(World& world) {
  const auto refresh = [this](Machine& machine) {
    update(machine, machine.running() && machine.peer().overlay.ring.member());
  };
  world.started.connect([refresh](Machine& machine) {
    machine.peer().overlay.ring.changed.connect([refresh, &machine] { refresh(machine); });
  });
  world.paused.connect(refresh);
  world.stopping.connect([this](Machine& machine) { update(machine, false); });
}

void TrueRing::update(Machine& machine, bool member) {
  const auto entry = entries_.find(&machine);
  if (member == (entry != entries_.end())) return;
  if (member) {
    entries_[&machine] = members_.emplace(machine.peer().overlay.self.ring_id(), &machine);
  } else {
    members_.erase(entry->second);
    entries_.erase(entry);
  }
}

Machine* TrueRing::owner(RingId id) const {
  const auto found = members_.lower_bound(id);
  if (found != members_.end()) return found->second;
  return members_.empty() ? nullptr : members_.begin()->second;
}

std::vector<Machine*> TrueRing::members() const {
  std::vector<Machine*> machines;
  machines.reserve(members_.size());
  for (const auto& [id, machine] : members_) machines.push_back(machine);
  return machines;
}

Survey Survey::of(World& world, const TrueRing& ring) {
  const std::vector<Machine*> members = ring.members();
  const std::vector<Machine*> active = world.active();
  Survey survey{active.size(), members.size()};
  for (std::size_t index = 0; index < members.size(); ++index) check_member(survey, members, index);
  for (const Machine* machine : active) check_peer(survey, *machine, ring);
  return survey;
}

std::optional<double> coordinate_error(World& world) {
  constexpr std::size_t max_compared = 1400;
  std::vector<Machine*> machines = world.active();
  machines.resize(std::min(machines.size(), max_compared));
  std::vector<double> errors;
  for (const Machine* one : machines) {
    for (const Machine* other : machines) {
      if (other == one) break;
      const double truth = in_ms(world.network.delays(one->number, other->number) +
                                 world.network.delays(other->number, one->number));
      const double estimate =
          one->peer().overlay.vivaldi.coordinate().rtt_ms(other->peer().overlay.vivaldi.coordinate());
      errors.push_back(std::abs(estimate - truth) / truth);
    }
  }
  if (errors.empty()) return std::nullopt;
  const auto middle = errors.begin() + std::ssize(errors) / 2;
  std::ranges::nth_element(errors, middle);
  return *middle;
}

view::Topology topology_of(World& world, const TrueRing& ring) {
  std::vector<Machine*> machines = ring.members();
  for (Machine* machine : world.active()) {
    if (!machine->peer().overlay.ring.member()) machines.push_back(machine);
  }
  view::Topology topology;
  std::map<PeerId, std::size_t> index;
  for (const Machine* machine : machines) {
    index[machine->id()] = topology.vertices.size();
    const bool super = machine->peer().overlay.ring.member();
    topology.vertices.push_back(
        {machine->peer().describe_self(), super ? chord::Role::Super : chord::Role::Edge});
  }
  for (const Machine* machine : machines) {
    const auto connect = [&](const Contact& to, chord::LinkKind kind) {
      if (index.contains(to.id)) topology.arcs.push_back({index[machine->id()], index[to.id], kind});
    };
    const Overlay& overlay = machine->peer().overlay;
    if (!overlay.ring.successors().empty())
      connect(overlay.ring.successors().front(), chord::LinkKind::Successor);
    for (const Contact& contact : overlay.long_links.contacts()) connect(contact, chord::LinkKind::Finger);
    if (overlay.uplink.super_peer()) connect(*overlay.uplink.super_peer(), chord::LinkKind::SuperPeer);
  }
  return topology;
}

}  // namespace chordd::sim
