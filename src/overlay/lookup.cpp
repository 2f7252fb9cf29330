#include "overlay/lookup.hpp"

#include <algorithm>
#include <set>

namespace chordd {
namespace {
constexpr int steps_offered = 3;
constexpr std::size_t max_visits = 128;
/// A ring that grows fast gains predecessors quicker than a walk can follow them, so it searches anew.
constexpr int max_backward_steps = 3;
}  // namespace

struct Lookup::Walk {
  struct Lead {
    Contact contact;
    Course course;
  };

  RingId id;
  TimePoint deadline;
  Callback<std::vector<Visit>> done;
  /// The best comes last; the others are for when it fails.
  std::vector<Lead> leads;
  std::set<std::pair<PeerId, Course>> asked;
  std::vector<Visit> visits;
  int backward_steps = 0;
};

Lookup::Lookup(Environment& env, Self& self, Links& links, const Ring& ring, const RoutingTable& table,
               Rpc& rpc)
    : env_(env), self_(self), links_(links), ring_(ring), table_(table), rpc_(rpc), deferred_(env.clock) {
  rpc.serve(this, &Lookup::on_find_owner);
  rpc.serve(this, &Lookup::on_step);
}

void Lookup::find_owner(RingId id, Duration timeout, Callback<FoundOwner> done, Lane lane) {
  Rpc::Addressee owner(id);
  owner.header.set_data(lane != Lane::Control);
  owner.header.set_background(lane == Lane::Background);
  rpc_.ask<wire::Owner>(std::move(owner), wire::FindOwner(), timeout,
                        [done = std::move(done)](const auto& answer) {
                          if (!answer) return done(answer.error());
                          const auto contact = Contact::decode(answer->contact());
                          if (!contact) return done(Error{ErrorCode::Failed, "the answer was malformed"});
                          done(FoundOwner{*contact, answer->hops()});
                        });
}

void Lookup::on_find_owner(const Caller& caller, const wire::FindOwner& /*question*/) {
  if (!ring_.owns(caller.target)) return;
  wire::Owner answer;
  self_.contact().encode(*answer.mutable_contact());
  answer.set_hops(caller.hops);
  answered(caller);
  rpc_.reply(caller, answer);
}

void Lookup::on_step(const Caller& caller, const wire::Step& question) {
  rpc_.reply(caller, next_steps(question));
}

wire::NextSteps Lookup::next_steps(const wire::Step& question) const {
  const RingId id{question.id()};
  wire::NextSteps answer;
  answer.set_owner(ring_.owns(id));
  if (!ring_.member() || answer.owner()) return answer;
  std::vector<PeerId> offered;
  while (answer.next_size() < steps_offered) {
    const NextHop hop = table_.toward(id, {question.approach(), question.clockwise()}, offered);
    if (hop.contact == nullptr) break;
    offered.push_back(hop.contact->id);
    wire::NextSteps::Next& next = *answer.add_next();
    hop.contact->encode(*next.mutable_contact());
    next.set_approach(hop.course.approach);
    next.set_clockwise(hop.course.clockwise);
  }
  return answer;
}

void Lookup::walk(RingId id, const std::vector<Contact>& starts, Duration timeout,
                  Callback<std::vector<Visit>> done) {
  const auto walk = std::make_shared<Walk>(Walk{id, env_.now() + timeout, std::move(done)});
  for (const Contact& start : starts) walk->leads.insert(walk->leads.begin(), {start});
  deferred_.add([this, walk] { advance(walk); });
}

void Lookup::advance(const std::shared_ptr<Walk>& walk) {
  while (!walk->leads.empty() && walk->visits.size() < max_visits && env_.now() < walk->deadline) {
    Walk::Lead lead = std::move(walk->leads.back());
    walk->leads.pop_back();
    const bool is_self = lead.contact.id == self_.id();
    if (!is_self && !links_.usable(lead.contact)) continue;
    if (!walk->asked.emplace(lead.contact.id, lead.course).second) continue;

    if (lead.course.approach == wire::APPROACH_BACKWARD && ++walk->backward_steps % max_backward_steps == 0) {
      lead.course = {};
      walk->asked.clear();
    }
    walk->visits.push_back({lead.contact});
    wire::Step question;
    question.set_id(walk->id.value);
    question.set_approach(lead.course.approach);
    question.set_clockwise(lead.course.clockwise);
    if (is_self) return on_next_steps(walk, next_steps(question));
    const Duration timeout = std::min(1s + rpc_.rto(), walk->deadline - env_.now());
    return rpc_.ask<wire::NextSteps>(lead.contact, question, timeout,
                                     [this, walk, sent = env_.now()](const auto& answer) {
                                       walk->visits.back().rtt = env_.now() - sent;
                                       if (answer) {
                                         on_next_steps(walk, *answer);
                                       } else {
                                         advance(walk);
                                       }
                                     });
  }
  if (env_.now() >= walk->deadline) return walk->done(Error{ErrorCode::TimedOut, "the lookup timed out"});
  walk->done(Error{ErrorCode::Unreachable, "the lookup found no way to the owner; the ring is converging"});
}

void Lookup::on_next_steps(const std::shared_ptr<Walk>& walk, const wire::NextSteps& answer) {
  walk->visits.back().answered = true;
  if (answer.owner()) return walk->done(walk->visits);
  for (int i = std::min(answer.next_size(), steps_offered) - 1; i >= 0; --i) {
    const wire::NextSteps::Next& next = answer.next(i);
    if (auto contact = Contact::decode(next.contact())) {
      walk->leads.push_back({std::move(*contact), {next.approach(), next.clockwise()}});
    }
  }
  advance(walk);
}

}  // namespace chordd
