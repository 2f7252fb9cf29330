#include "sim/data_referee.hpp"

#include <algorithm>

#include "peer/peer.hpp"

namespace chordd::sim {
namespace {

/// For rings to merge and edge peers to attach again, once links work.
constexpr Duration mending_time = 30s;

/// A set that a holder has accepted may have been chosen, so the range has no majority unless that has one
/// too.
bool awaits_successor(World& world, const RangeState& latest, RingId id) {
  std::optional<Proposal> highest;
  std::vector<Holder> present;
  for (const Machine& each : world.machines()) {
    if (!each.started()) continue;
    const RangeTable& table = each.peer().ranges.table;
    present.push_back(table.self());
    const RangeState& state = table.at(id);
    if (state.accepted && state.same_current(latest) &&
        (!highest || highest->ballot < state.accepted->ballot))
      highest = state.accepted;
  }
  const auto is_member = [&](const Holder& each) { return highest->set.has(each.peer, each.disk); };
  return highest && std::cmp_less(std::ranges::count_if(present, is_member), highest->set.write_quorum());
}

}  // namespace

void DataReferee::note_impairment(Duration until) {
  note_failure();
  impaired_until_ = std::max(impaired_until_, until);
}

void DataReferee::note_leaving(const Machine& machine) {
  Leave& leave = leaves_[&machine] = {machine.life(), world_.now()};
  if (!machine.peer().ready()) return;
  for (Machine* each : world_.active()) {
    if (each != &machine && each->can_be_super() && each->peer().ready()) leave.heirs.emplace_back(*each);
  }
}

bool DataReferee::left_in_order(const Machine& machine) const {
  const auto found = leaves_.find(&machine);
  return found != leaves_.end() && found->second.life == machine.life() && !machine.peer().leaving();
}

std::string DataReferee::lingering() const {
  for (const Machine& each : world_.machines()) {
    if (each.started() && each.peer().leaving())
      return fmt::format("store: {} is still leaving", each.name());
  }
  return {};
}

bool DataReferee::could_hand_over(const Machine& leaver) const {
  const Leave& leave = leaves_.at(&leaver);
  return !world_.network.partitioned() && impaired_until_ < leave.begun - mending_time &&
         std::ranges::any_of(leave.heirs, [](const Party& each) { return !each.gone(); });
}

void DataReferee::note_left(const Machine& leaver) {
  // With nobody to stay, the network is as good as switched off.
  if (!could_hand_over(leaver)) return note_failure();
  if (last_failure_ >= leaves_.at(&leaver).begun - mending_time) return;
  const RangeTable& table = leaver.peer().ranges.table;
  for (const RangePiece& piece : table.states().pieces(whole_ring)) {
    if (takes_majority(leaver, piece.range.first))
      return judge_.violate(fmt::format("store: {} left in good order with the majority of the range from {}",
                                        leaver.name(), piece.range.first.hex()));
  }
}

bool DataReferee::takes_majority(const Machine& leaver, RingId id) const {
  RangeState latest;
  std::vector<Holder> present;
  for (const Machine& each : world_.machines()) {
    if (!each.started()) continue;
    const RangeTable& table = each.peer().ranges.table;
    latest.learn(table.at(id));
    // One that has only just returned may not have been found yet.
    const bool settled = each.started_at() < leaves_.at(&leaver).begun - mending_time || !failed();
    if (&each != &leaver && !settled && table.at(id).lists(each.id(), table.disk_id())) return false;
    if (&each != &leaver) present.push_back(table.self());
  }
  const ReplicaSet* set = latest.current();
  if (set == nullptr || !set->has(leaver.id(), leaver.peer().ranges.table.disk_id())) return false;
  const auto others =
      std::ranges::count_if(present, [&](const Holder& each) { return set->has(each.peer, each.disk); });
  return std::cmp_equal(others + 1, set->write_quorum()) && !awaits_successor(world_, latest, id);
}

std::size_t DataReferee::open(std::vector<Trial>& trials) {
  const std::size_t serial = judge_.open(trials);
  world_.scheduler.after(judge_.deadline() + 1s,
                         [this, &trials, serial] { judge_.close(trials[serial], Trial::Outcome::Void, {}); });
  return serial;
}

void DataReferee::close(Trial& trial, Answers& answers, const Party& from, std::string_view what,
                        const std::optional<Error>& error, bool provisional) {
  if (error && from.gone()) return judge_.close(trial, Trial::Outcome::Void, {});
  if (error) {
    ++answers.refused;
    const std::string failure =
        fmt::format("{} from {} failed: {}", what, from.machine->name(), error->message);
    if (!failed()) judge_.violate(failure);
    return judge_.close(trial, Trial::Outcome::Failed, failure);
  }
  if (provisional) {
    ++answers.provisional;
    if (!failed() || judge_.calm_since(trial.start))
      judge_.violate(fmt::format("{} from {} is provisional without cause", what, from.machine->name()));
  } else {
    ++answers.unmarked;
  }
  judge_.close(trial, Trial::Outcome::Succeeded, {});
}

}  // namespace chordd::sim
