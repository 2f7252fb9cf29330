#include "sim/data_referee.hpp"

#include <algorithm>

namespace chordd::sim {
namespace {

/// For rings to merge and edge peers to attach again, once links work.
constexpr Duration mending_time = 30s;

}  // namespace

void DataReferee::note_impairment(Duration until) {
  failed_ = true;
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

bool DataReferee::could_hand_over(const Machine& leaver) const {
  const Leave& leave = leaves_.at(&leaver);
  return !world_.network.partitioned() && impaired_until_ < leave.begun - mending_time &&
         std::ranges::any_of(leave.heirs, [](const Party& each) { return !each.gone(); });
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
    if (!failed_ && error->code == ErrorCode::Unreachable) judge_.violate(failure);
    return judge_.close(trial, Trial::Outcome::Failed, failure);
  }
  if (provisional) {
    ++answers.provisional;
    if (!failed_ || judge_.calm_since(trial.start))
      judge_.violate(fmt::format("{} from {} is provisional without cause", what, from.machine->name()));
  } else {
    ++answers.unmarked;
  }
  judge_.close(trial, Trial::Outcome::Succeeded, {});
}

}  // namespace chordd::sim
