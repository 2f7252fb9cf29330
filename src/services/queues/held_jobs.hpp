#pragma once

#include <deque>
#include <map>

#include "services/naming/name_lease.hpp"
#include "services/store/store_client.hpp"

namespace chordd {

/// The jobs that are leased to this peer's programs, and those of its programs that are workers. It keeps
/// both alive at the queues' owners, and carries the verdicts there.
class HeldJobs {
 public:
  HeldJobs(Overlay& overlay, const NameLease& name_lease, StoreClient& store);

  /// Longer on very slow links, where a renewal takes long.
  Duration lease() const;
  /// How many more it can hold.
  std::size_t room() const;

  /// Returns the ID of a new worker. It counts as present while it holds jobs or asks for them.
  std::uint64_t enlist(const std::string& queue, unsigned slots);
  void discharge(std::uint64_t worker);
  /// The worker asks for jobs for as long as `take` lives. Empty if there is no such worker.
  wire::Worker note_asking(std::uint64_t worker, std::weak_ptr<void> take);

  /// Returns its token. The job has no payload.
  std::uint64_t hold(const std::string& queue, wire::Job job, std::uint64_t worker);
  /// What a later run of this peer needs to hold the job again.
  wire::Settle lease_of(std::uint64_t token) const;
  /// False if the token is in use, or there is no room.
  bool adopt(std::uint64_t token, const wire::Settle& lease, std::uint64_t worker);
  bool holds(std::uint64_t token) const { return held_.contains(token); }
  bool is_withdrawn(std::uint64_t token) const { return holds(token) && held_.at(token).withdrawn; }

  /// There is an outcome for each token, or none. Jobs that are finished with outputs are held until that has
  /// succeeded; all others are let go whatever comes of it.
  void settle(const std::vector<std::uint64_t>& tokens, wire::Settle::Verdict verdict, Duration timeout,
              const Callback<void>& done, std::vector<job::Outcome> outcomes = {});

 private:
  struct Held {
    std::string queue;
    wire::Job job;
    bool withdrawn = false;
  };

  struct Worker {
    std::string queue;
    wire::Worker description;
    std::deque<std::uint64_t> failed_lately;
    std::weak_ptr<void> take;
    TimePoint last_active;
  };

  /// A Settle, and the token of each of its jobs.
  struct Group {
    wire::Settle question;
    std::vector<std::uint64_t> tokens;
  };

  std::vector<Group> group(const std::vector<std::uint64_t>& tokens, wire::Settle::Verdict verdict,
                           std::vector<job::Outcome> outcomes) const;
  void note_verdict(const Held& held, wire::Settle::Verdict verdict);
  void announce(const Worker& worker);
  void renew_soon();
  void renew();

  Overlay& overlay_;
  Environment& env_;
  const NameLease& name_lease_;
  StoreClient& store_;
  std::map<std::uint64_t, Held> held_;
  std::map<std::uint64_t, Worker> workers_;
  /// Tokens and the IDs of workers.
  std::uint64_t numbers_made_;
  Timer renewal_timer_;
};

}  // namespace chordd
