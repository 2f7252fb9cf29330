#pragma once

#include <map>
#include <set>

#include "services/pubsub/subscriptions.hpp"
#include "sim/judge.hpp"

namespace chordd::sim {

/// Judges publications to topics, patterns and groups.
///
/// Always: a subscription gets only what matches it, at most once, and in the order of each publisher; and at
/// most one member of a group gets a publication. In calm every subscription that was in force gets it, and
/// so does one member of the group.
class TopicJudge {
 public:
  /// It must exist before any machine starts. With `mixed`, machines subscribe in various ways to what is
  /// published. Besides, each has `patterns` patterns, each of which it shares with a hundredth of the
  /// others.
  TopicJudge(World& world, Judge& judge, std::uint64_t seed, bool mixed, std::size_t patterns);

  /// A few publications, shortly after each other.
  void publish(Machine& from);
  /// The machine's subscription with that number has been given a publication.
  void on_publication(Machine& machine, std::size_t subscription, const Publication& publication);

  std::vector<Trial> publishes;

 private:
  /// A machine, and the number of one of its subscriptions.
  using Listener = std::pair<const Machine*, std::size_t>;

  struct Published {
    Party from;
    std::string topic;
    /// The subscriptions that were in force and are in no group, and the machines that were in the group.
    std::vector<std::pair<Party, std::size_t>> due;
    std::vector<Party> members;
    std::set<Listener> arrived;
    bool reached_group = false;
  };

  std::vector<Interest> interests_of(const Machine& machine) const;
  void subscribe(Machine& machine);
  void publish_one(Machine& from, const std::string& topic);
  void conclude(std::size_t serial);

  World& world_;
  Judge& judge_;
  Random random_;
  bool mixed_;
  std::size_t patterns_;
  std::map<const Machine*, std::vector<Interest>> interests_;
  std::set<const Machine*> in_force_;
  std::vector<Published> published_;
  /// The last serial that each subscription has had from each life of a publisher.
  std::map<std::tuple<Listener, const Machine*, std::uint64_t>, std::size_t> last_arrived_;
};

}  // namespace chordd::sim
