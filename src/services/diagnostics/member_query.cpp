#include "services/diagnostics/member_query.hpp"

#include <set>

#include "core/gather.hpp"
#include "proto/census.pb.h"

namespace chordd {
namespace {

constexpr std::size_t max_members = 65'536;

std::optional<chord::Coordinate> measured(const wire::Coordinate& message) {
  const auto coordinate = Coordinate::decode(message);
  return coordinate && coordinate->error < 1 ? std::optional(describe(*coordinate)) : std::nullopt;
}

/// A peer that is moving or changing its role may be on two rolls.
std::vector<chord::Member> collate(const std::vector<Contact>& supers, const std::vector<wire::Roll>& rolls) {
  std::set<std::string> seen;
  for (const Contact& each : supers) seen.insert(each.name.text());
  std::vector<chord::Member> members;
  for (std::size_t i = 0; i < supers.size(); ++i) {
    const std::uint64_t id = supers[i].ring_id.value;
    members.push_back({{supers[i].name.text(), id, supers[i].address_text()},
                       chord::Role::Super,
                       measured(rolls[i].coordinate())});
    for (const wire::Roll::Edge& edge : rolls[i].edge_peers()) {
      if (members.size() < max_members && Name::parse(edge.name()) && seen.insert(edge.name()).second)
        members.push_back({{edge.name(), id}, chord::Role::Edge, measured(edge.coordinate())});
    }
  }
  return members;
}

}  // namespace

chord::Coordinate describe(const Coordinate& coordinate) {
  return {{coordinate.position.begin(), coordinate.position.end()}, coordinate.height, coordinate.error};
}

MemberQuery::MemberQuery(Overlay& overlay, SuperPeerList& super_peers,
                         const SelectionServer& selection_server)
    : overlay_(overlay), super_peers_(super_peers), selection_server_(selection_server) {
  overlay.rpc.serve(this, &MemberQuery::on_ask);
}

void MemberQuery::on_ask(const Caller& caller, const wire::AskRoll& /*question*/) {
  wire::Roll roll;
  overlay_.vivaldi.coordinate().encode(*roll.mutable_coordinate());
  std::map<std::string, Coordinate> by_name;
  for (const EdgeView& edge : selection_server_.cluster().edge_peers)
    by_name[overlay_.edge_peers.all().at(edge.peer).contact.name.text()] = edge.coordinate;
  for (const auto& [name, coordinate] : by_name) {
    wire::Roll::Edge& edge = *roll.add_edge_peers();
    edge.set_name(name);
    coordinate.encode(*edge.mutable_coordinate());
  }
  overlay_.rpc.reply(caller, roll);
}

void MemberQuery::take(Duration timeout, const Callback<std::vector<chord::Member>>& done) {
  if (const auto allowed = overlay_.roster.check_full(overlay_.self.id()); !allowed)
    return overlay_.deferred.call(done, allowed.error());
  super_peers_.fetch(timeout, [=, this, deadline = overlay_.env.now() + timeout](const auto& supers) {
    if (!supers) return done(supers.error());
    call_roll(*supers, std::min(deadline - overlay_.env.now(), 1s + 4 * overlay_.rpc.rto()), done);
  });
}

void MemberQuery::call_roll(const std::vector<Contact>& supers, Duration timeout,
                            const Callback<std::vector<chord::Member>>& done) {
  if (supers.empty()) return done(std::vector<chord::Member>());
  const auto on_roll = gather_answers(
      supers.size(), std::vector<wire::Roll>(supers.size()),
      [](std::vector<wire::Roll>& rolls, std::size_t i, const Result<wire::Roll>& roll) {
        if (roll) rolls[i] = *roll;
      },
      [supers, done](const std::vector<wire::Roll>& rolls) { done(collate(supers, rolls)); });
  for (std::size_t i = 0; i < supers.size(); ++i) {
    overlay_.rpc.ask<wire::Roll>(Location{supers[i].ring_id, supers[i].id}, wire::AskRoll(), timeout,
                                 std::bind_front(on_roll, i));
  }
}

}  // namespace chordd
