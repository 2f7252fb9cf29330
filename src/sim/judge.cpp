#include "sim/judge.hpp"

#include <algorithm>

#include "core/text.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd::sim {
namespace {
using Outcome = Trial::Outcome;
constexpr std::size_t max_violations = 20;
/// Time enough for an answer to reach its origin.
constexpr Duration way_back = 3s;
constexpr std::size_t serial_digits = 8;
}  // namespace

bool Party::gone() const {
  return machine->life() != life || !machine->started() || !(machine->active() || machine->frozen);
}

Judge::Judge(World& world, Duration deadline, std::size_t message_bytes)
    : world_(world), ring_(world), deadline_(deadline), message_bytes_(message_bytes) {
  world.started.connect([this](Machine& machine) { watch(machine); });
}

void Judge::watch(Machine& machine) {
  machine.peer().overlay.links.twins().gave_way.connect([this, &machine] {
    if (!machine.is_clone())
      violate(fmt::format("identity: {} has given way, although it was there first", machine.name()));
  });
  // From one place straight to another: a peer that has lost its place is not reorganising.
  machine.peer().overlay.self.moved.connect(
      [this, &self = machine.peer().overlay.self, placed = false]() mutable {
        if (placed && self.location()) last_move_ = world_.now();
        placed = self.location().has_value();
      });
  machine.peer().overlay.lookup.answered.connect([this, &machine](const Caller& caller) {
    const auto lookup = answers_.find({caller.peer, caller.target});
    if (lookup == answers_.end()) return;
    const Answer answer{ring_.owner(caller.target) == &machine, caller.hops, world_.now()};
    for (auto& [index, answers] : lookup->second) answers.emplace(machine.id(), answer);
  });
  machine.peer().messaging.mailbox.deliver = [this, &machine](const Delivery& delivery) {
    if (delivery.channel != chord::default_channel) {
      on_delivery(machine, delivery);
      return Acceptance::Taken;
    }
    for_each_in_bundle(delivery.bundle.view(),
                       [&](std::string_view payload) { on_arrival(machine, payload); });
    return Acceptance::Taken;
  };
}

void Judge::violate(const std::string& what) {
  if (violations_.size() == max_violations) return;
  violations_.push_back(fmt::format("at {:.3f} s: {}", seconds(world_.now()), what));
}

Survey Judge::survey() {
  Survey survey = Survey::of(world_, ring_);
  if (survey.first_flaw != flaw_since_.first) flaw_since_ = {survey.first_flaw, world_.now()};
  const Duration since = world_.now() - deadline_ / 2;
  excused_ = (survey.promoting || last_move_ > since) && flaw_since_.second > since;
  if (calm_since_ && !survey.converged() && !excused_) violate(survey.first_flaw);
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
  if (calm_since(trial.start)) violate(failure);
}

void Judge::look_up(Machine& from, RingId id) {
  const std::size_t index = open(lookups_);
  const LookupKey key(from.id(), id);
  answers_[key][index];
  world_.scheduler.after(deadline_, [this, index, key, origin = Party(from)] {
    if (lookups_[index].outcome != Outcome::Open) return;
    // An origin that was frozen when the owner's answer came could not read it; the answer counts all the
    // same.
    const Duration froze = origin.machine->frozen_at();
    for (const auto& [peer, answer] : answers_.at(key).at(index)) {
      if (answer.right && froze >= lookups_[index].start && froze <= answer.time + way_back) {
        return end_lookup(index, key, origin, Answer(answer));
      }
    }
    end_lookup(index, key, origin, Error{ErrorCode::TimedOut, "was not answered"});
  });
  from.peer().overlay.lookup.find_owner(
      id, deadline_, [this, index, key, origin = Party(from)](const auto& found) {
        if (!found || lookups_[index].outcome != Outcome::Open) return;
        if (answers_.at(key).at(index)[found->contact.id].right)
          return end_lookup(index, key, origin, Answer{true, found->hops});
        end_lookup(
            index, key, origin,
            make_error(ErrorCode::Failed, "was answered by {}, not the owner", found->contact.name.text()));
      });
}

void Judge::end_lookup(std::size_t lookup, const LookupKey& key, const Party& origin,
                       const Result<Answer>& answer) {
  answers_.at(key).erase(lookup);
  if (answers_.at(key).empty()) answers_.erase(key);
  if (answer) {
    lookups_[lookup].hops = answer->hops;
    return close(lookups_[lookup], Outcome::Succeeded, {});
  }
  close(
      lookups_[lookup], origin.gone() ? Outcome::Void : Outcome::Failed,
      fmt::format("lookup: {} from {} {}", key.second.hex(), origin.machine->name(), answer.error().message));
}

void Judge::send(Machine& from, Machine& to) {
  dispatch({Party(from), open(messages_), false, {Party(to)}}, to.name());
}

void Judge::converse(Machine& from, Machine& to) {
  constexpr int messages = 4;
  constexpr Duration pause = 3s;
  for (int i = 0; i < messages; ++i) {
    world_.scheduler.after(i * pause, [this, i, &from, &to] {
      if (!from.active() || !to.active()) return;
      if (i == 0 || i == messages - 1)
        timed_.push_back({messages_.size(), world_.network.delays(from.number, to.number), i == 0});
      send(from, to);
    });
  }
  world_.scheduler.after(messages * pause, [this, &from, &to] {
    if (!from.active()) return;
    const Duration round_trip = 2 * world_.network.delays(from.number, to.number);
    from.peer().store.client.put(to.name(), "value", {}, deadline_,
                                 [this, round_trip, begun = world_.now()](const auto& stored) {
                                   if (!stored) return;
                                   puts_took_ += world_.now() - begun;
                                   puts_round_trips_ += round_trip;
                                 });
  });
}

std::optional<Stretch> Judge::stretch(bool of_first) const {
  Duration took{};
  Duration direct{};
  std::vector<double> ratios;
  for (const Timed& each : timed_) {
    const Trial& message = messages_[each.message];
    if (each.first != of_first || message.outcome != Outcome::Succeeded) continue;
    took += message.took;
    direct += each.direct;
    if (each.direct > Duration::zero()) ratios.push_back(seconds(message.took) / seconds(each.direct));
  }
  if (ratios.empty()) return std::nullopt;
  std::ranges::sort(ratios);
  return Stretch{seconds(took) / seconds(direct), ratios[ratios.size() / 2],
                 ratios[ratios.size() * 99 / 100]};
}

std::optional<double> Judge::round_trips_of_put() const {
  if (puts_round_trips_ == Duration::zero()) return std::nullopt;
  return seconds(puts_took_) / seconds(puts_round_trips_);
}

void Judge::broadcast(Machine& from) {
  PendingSend pending{Party(from), open(broadcasts_), true};
  for (Machine* machine : world_.active()) {
    if (machine != &from && machine->peer().ready()) pending.recipients.emplace_back(*machine);
  }
  dispatch(std::move(pending), chord::Destination::all());
}

void Judge::dispatch(PendingSend pending, const chord::Destination& to) {
  const std::size_t serial = pending_.size();
  Peer& peer = pending.from.machine->peer();
  pending_.push_back(std::move(pending));
  std::string bundle;
  append_to_bundle(bundle, fmt::format("{:0{}x}{}", serial, serial_digits,
                                       std::string(message_bytes_ - serial_digits, '.')));
  world_.scheduler.after(deadline_, [this, serial] { conclude(serial); });
  peer.messaging.outbox.send({to, chord::default_channel, Payload(std::move(bundle)), deadline_},
                             [this, serial](const chord::Receipt& receipt) { on_receipt(serial, receipt); });
}

void Judge::on_arrival(Machine& machine, std::string_view payload) {
  const std::size_t serial = parse_unsigned(payload.substr(0, serial_digits), 16).value_or(pending_.size());
  if (serial >= pending_.size() || payload.size() != message_bytes_) {
    return violate(fmt::format("message: {} got one that nobody sent", machine.name()));
  }
  PendingSend& pending = pending_[serial];
  const bool meant = pending.broadcast
                         ? &machine != pending.from.machine || machine.life() != pending.from.life
                         : &machine == pending.recipients.front().machine;
  if (!meant)
    return violate(fmt::format("message: {} got number {}, which was not for it", machine.name(), serial));
  if (!pending.arrived.emplace(machine.number, pending.broadcast ? machine.life() : 0).second) {
    return violate(fmt::format("message: {} got number {} twice", machine.name(), serial));
  }
  if (!pending.broadcast) close(messages_[pending.trial], Outcome::Succeeded, {});
}

void Judge::on_receipt(std::size_t serial, const chord::Receipt& receipt) {
  const PendingSend& pending = pending_[serial];
  if (!receipt && world_.log) {
    world_.log(LogLevel::Warning,
               fmt::format("{:10.3f} judge: number {} came back: {}", seconds(world_.now()), serial,
                           receipt.failures.front().error.message));
  }
  if (!pending.broadcast && receipt && pending.arrived.empty()) {
    violate(fmt::format("message: number {} has a receipt but never arrived", serial));
  }
}

void Judge::conclude(std::size_t serial) {
  PendingSend& pending = pending_[serial];
  const auto missed = std::ranges::find_if(pending.recipients, [&](const Party& party) {
    return !party.gone() &&
           !pending.arrived.contains({party.machine->number, pending.broadcast ? party.life : 0});
  });
  Trial& trial = (pending.broadcast ? broadcasts_ : messages_)[pending.trial];
  if (missed != pending.recipients.end() && !pending.from.gone()) {
    close(trial, Outcome::Failed,
          fmt::format("{}: number {} from {} did not reach {}", pending.broadcast ? "broadcast" : "message",
                      serial, pending.from.machine->name(), missed->machine->name()));
  }
  close(trial, pending.broadcast && missed == pending.recipients.end() ? Outcome::Succeeded : Outcome::Void,
        {});
  if (pending.broadcast) pending.recipients = {};
}

}  // namespace chordd::sim
