#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "chord/message.hpp"

namespace chord {

/// What a call does while the majority of a range's replicas is missing.
enum class Consistency {
  /// A write is provisional. A read fails with Unreachable, and after store.alone_after is provisional too.
  Usual,
  /// It fails with Unreachable rather than be provisional.
  Strict,
  /// For reads: whatever copy is at hand, at once. It is provisional unless it is known to be current.
  Stale,
};

/// A write that is on the disks of a majority of its replicas, unless its Result is provisional.
struct Stored {
  /// How many super peers keep it: three, or fewer if the network has no more.
  unsigned copies = 0;
};

struct PutOptions {
  /// After this long the key is gone. Zero: never.
  std::chrono::milliseconds ttl{};
  std::chrono::milliseconds timeout = default_timeout;
  Consistency consistency = Consistency::Usual;
};

struct PushOptions {
  /// How often a job is handed out before it moves to the queue NAME.dead. Zero: the setting queue.tries.
  unsigned tries = 0;
  std::chrono::milliseconds timeout = default_timeout;
  Consistency consistency = Consistency::Usual;
  /// The jobs are not handed out before this has passed.
  std::chrono::milliseconds delay{};
  /// Jobs with a higher one are handed out first.
  int priority = 0;
};

struct TakeOptions {
  /// For a job, if there is none. Zero does not wait, and `forever` waits until there is one.
  std::chrono::milliseconds wait{};
  /// At most 1,000, and fewer once they add up to about a megabyte.
  std::size_t most = 1;
  /// For the network, on top of the wait.
  std::chrono::milliseconds timeout = default_timeout;
  /// Not zero: this Node is a worker that runs so many jobs at once. It is counted as one, a job that it has
  /// failed goes to other workers first, and it gets few jobs while it fails all of them.
  unsigned slots = 0;
  /// So many of `most` would have to wait their turn. No job's last try is handed out for those.
  std::size_t ahead = 0;
};

/// It is leased to the Node that took it, until that finishes it, fails it or is destroyed.
struct Job {
  std::string payload;
  /// How often it has been handed out, this time included. A time that ended in a release does not count.
  unsigned tries = 0;
  std::uint64_t token = 0;
  /// It stays the same in the dead-letter queue, and is written as 16 hex digits.
  std::uint64_t id = 0;
  int priority = 0;
  /// It belongs to a Batch, which waits for the output that Node::complete gives.
  bool wants_output = false;
};

/// Why a try of a job has failed. Its texts come from a worker; see `printable`.
struct JobFailure {
  /// One line, of which 512 bytes are kept.
  std::string reason;
  std::optional<int> exit_status{};
  /// The last 2,048 bytes are kept.
  std::string error_output{};
  /// Another try would fail too, so the job moves to the dead-letter queue at once.
  bool permanent = false;
  /// The name of the worker's peer, which the network fills in. Empty if it is not known.
  std::string worker{};
};

enum class JobState { Ready, Leased, Delayed };

/// A job as Node::peek shows it.
struct QueuedJob {
  std::uint64_t id = 0;
  std::string payload;
  JobState state = JobState::Ready;
  /// So far.
  unsigned tries = 0;
  int priority = 0;
  /// What is left of it.
  std::chrono::milliseconds delay{};
  std::optional<JobFailure> last_failure{};
};

struct QueueStat {
  std::size_t ready = 0;
  std::size_t leased = 0;
  unsigned copies = 0;
  std::size_t delayed = 0;
  /// Those that take with TakeOptions::slots, and the sum of their slots.
  unsigned workers = 0;
  unsigned slots = 0;
};

/// Later versions may add conditions.
enum class RangeCondition {
  Sound,         ///< Its three holders answer, or nothing has ever been stored.
  FewCopies,     ///< A majority of its holders answers, but fewer than three.
  Provisional,   ///< The majority is missing. Writes are provisional, and so are reads that cannot be vouched
                 ///< for.
  Unreadable,    ///< The majority is missing, and reads are refused.
  FirstRelease,  ///< It has no recorded holders, since super peers of release 0.1 hold it or lately did.
};

/// A stretch of ring IDs that has one owner and one set of holders.
struct StoreRange {
  std::uint64_t first = 0;
  std::uint64_t last = 0;
  std::string owner;
  RangeCondition condition = RangeCondition::Sound;
  /// The names of the holders that answer, and of those that do not.
  std::vector<std::string> holders;
  std::vector<std::string> awaited;
  /// What the holders that answer have of it. An owner of release 0.1 does not say.
  std::uint64_t keys = 0;
  std::uint64_t jobs = 0;
  std::uint64_t bytes = 0;
  /// Keys and jobs that were written provisionally, and wait for the majority to be merged.
  std::uint64_t provisional_writes = 0;
};

/// What an export or an import has carried.
struct Transferred {
  std::uint64_t keys = 0;
  std::uint64_t jobs = 0;
};

}  // namespace chord
