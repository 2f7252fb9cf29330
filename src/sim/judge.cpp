#include "sim/judge.hpp"

#include <algorithm>

#include "core/text.hpp"
#include "services/bundle.hpp"

namespace chordd::sim {
namespace {
using Outcome = Trial::Outcome;
constexpr std::size_t most_violations = 20;
constexpr std::size_t serial_digits = 8;
}  // namespace

bool Judge::Party::gone() const {
  return machine->life() != life || !machine->started() || !(machine->active() || machine->frozen);
}

Judge::Judge(World& world, Duration deadline, std::size_t message_bytes)
    : world_(world), ring_(world), deadline_(deadline), message_bytes_(message_bytes) {
  world.started.connect([this](Machine& machine) { watch(machine); });
}

void Judge::watch(Machine& machine) {
  machine.peer().overlay.lookup.answered.connect([this, &machine](const Caller& caller) {
    const auto lookup = answers_.find({caller.peer, caller.target});
    if (lookup != answers_.end())
      lookup->second.emplace(machine.id(), Answer{ring_.owner(caller.target) == &machine, caller.hops});
  });
  machine.peer().mailbox.deliver = [this, &machine](const Delivery& delivery) {
    for_each_in_bundle(delivery.bundle.view(),
                       [&](std::string_view payload) { on_arrival(machine, payload); });
    return Acceptance::Taken;
  };
}

void Judge::violate(const std::string& what) {
  if (violations_.size() == most_violations) return;
  violations_.push_back(fmt::format("at {:.3f} s: {}", seconds(world_.now()), what));
}

Survey Judge::survey() {
  Survey survey = Survey::of(world_, ring_);
  if (calm_since_ && !survey.converged()) violate(survey.first_flaw);
  return survey;
}

std::size_t Judge::open(std::vector<Trial>& trials) {
  ++open_trials_;
  trials.push_back({world_.now()});
  return trials.size() - 1;
}

void Judge::close(Trial& trial, Outcome outcome, const std::string& failure) {
  if (trial.outcome != Outcome::Open) return;
  --open_trials_;
  trial.outcome = outcome;
  trial.took = world_.now() - trial.start;
  if (outcome != Outcome::Failed) return;
  if (world_.log)
    world_.log(LogLevel::Warning, fmt::format("{:10.3f} judge: {}", seconds(world_.now()), failure));
  if (calm_since_ && *calm_since_ <= trial.start) violate(failure);
}

void Judge::look_up(Machine& from, RingId id) {
  const std::size_t index = open(lookups_);
  const LookupKey key(from.id(), id);
  answers_[key];
  const auto fail = [this, index, key, origin = Party(from)](const std::string& how) {
    if (lookups_[index].outcome != Outcome::Open) return;
    answers_.erase(key);
    close(lookups_[index], origin.gone() ? Outcome::Void : Outcome::Failed,
          fmt::format("lookup: {} from {} {}", key.second.hex(), origin.machine->name(), how));
  };
  world_.scheduler.after(deadline_, [this, index, key, fail, &from] {
    if (lookups_[index].outcome != Outcome::Open) return;
    // An origin that is frozen cannot read the answer, so for it the owner's having answered is what counts.
    const auto& answers = answers_.at(key);
    const auto right = std::ranges::find_if(answers, [](const auto& answer) { return answer.second.right; });
    if (right == answers.end() || !from.froze_since(lookups_[index].start)) return fail("was not answered");
    succeed(index, key, right->second.hops);
  });
  from.peer().overlay.lookup.find_owner(
      id, deadline_, [this, index, key, fail](const Result<FoundOwner>& found) {
        if (!found || lookups_[index].outcome != Outcome::Open) return;
        if (!answers_[key][found->contact.id].right)
          return fail("was answered by " + found->contact.name.text() + ", not the owner");
        succeed(index, key, found->hops);
      });
}

void Judge::succeed(std::size_t lookup, const LookupKey& key, std::uint32_t hops) {
  answers_.erase(key);
  lookups_[lookup].hops = hops;
  close(lookups_[lookup], Outcome::Succeeded, {});
}

void Judge::send(Machine& from, Machine& to) {
  dispatch({Party(from), open(messages_), false, {Party(to)}}, to.name());
}

void Judge::broadcast(Machine& from) {
  Parcel parcel{Party(from), open(broadcasts_), true};
  for (Machine* machine : world_.active()) {
    if (machine != &from && machine->peer().ready()) parcel.recipients.emplace_back(*machine);
  }
  dispatch(std::move(parcel), chord::Destination::all());
}

void Judge::dispatch(Parcel parcel, const chord::Destination& to) {
  const std::size_t serial = parcels_.size();
  Peer& peer = parcel.from.machine->peer();
  parcels_.push_back(std::move(parcel));
  std::string bundle;
  append_to_bundle(bundle, fmt::format("{:0{}x}{}", serial, serial_digits,
                                       std::string(message_bytes_ - serial_digits, '.')));
  world_.scheduler.after(deadline_, [this, serial] { conclude(serial); });
  peer.outbox.send({to, chord::default_channel, Payload(std::move(bundle)), deadline_},
                   [this, serial](const chord::Receipt& receipt) { on_receipt(serial, receipt); });
}

void Judge::on_arrival(Machine& machine, std::string_view payload) {
  const std::size_t serial = parse_unsigned(payload.substr(0, serial_digits), 16).value_or(parcels_.size());
  if (serial >= parcels_.size() || payload.size() != message_bytes_) {
    return violate(fmt::format("message: {} got one that nobody sent", machine.name()));
  }
  Parcel& parcel = parcels_[serial];
  const bool meant = parcel.broadcast ? &machine != parcel.from.machine || machine.life() != parcel.from.life
                                      : &machine == parcel.recipients.front().machine;
  if (!meant)
    return violate(fmt::format("message: {} got number {}, which was not for it", machine.name(), serial));
  if (!parcel.arrived.emplace(machine.number, parcel.broadcast ? machine.life() : 0).second) {
    return violate(fmt::format("message: {} got number {} twice", machine.name(), serial));
  }
  if (!parcel.broadcast) close(messages_[parcel.trial], Outcome::Succeeded, {});
}

void Judge::on_receipt(std::size_t serial, const chord::Receipt& receipt) {
  const Parcel& parcel = parcels_[serial];
  if (!receipt && world_.log) {
    world_.log(LogLevel::Warning,
               fmt::format("{:10.3f} judge: number {} came back: {}", seconds(world_.now()), serial,
                           receipt.failures.front().error.message));
  }
  if (!parcel.broadcast && receipt && parcel.arrived.empty()) {
    violate(fmt::format("message: number {} has a receipt but never arrived", serial));
  }
}

void Judge::conclude(std::size_t serial) {
  Parcel& parcel = parcels_[serial];
  const auto missed = std::ranges::find_if(parcel.recipients, [&](const Party& party) {
    return !party.gone() &&
           !parcel.arrived.contains({party.machine->number, parcel.broadcast ? party.life : 0});
  });
  Trial& trial = (parcel.broadcast ? broadcasts_ : messages_)[parcel.trial];
  if (missed != parcel.recipients.end() && !parcel.from.gone()) {
    close(trial, Outcome::Failed,
          fmt::format("{}: number {} from {} did not reach {}", parcel.broadcast ? "broadcast" : "message",
                      serial, parcel.from.machine->name(), missed->machine->name()));
  }
  close(trial, parcel.broadcast && missed == parcel.recipients.end() ? Outcome::Succeeded : Outcome::Void,
        {});
  if (parcel.broadcast) parcel.recipients = {};
}

}  // namespace chordd::sim
