#pragma once

#include <chrono>
#include <cstddef>
#include <functional>
#include <iosfwd>
#include <map>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "chord/batch.hpp"
#include "chord/data.hpp"
#include "chord/event.hpp"
#include "chord/inbox.hpp"
#include "chord/message.hpp"
#include "chord/options.hpp"
#include "chord/printable.hpp"
#include "chord/result.hpp"
#include "chord/status.hpp"
#include "chord/stream.hpp"

namespace chord {

/// The library's version, such as "0.2.0".
std::string_view version();

/// A new random network key: one line for a key file, without its line break.
Result<std::string> make_network_key();

/// A program's handle on one peer, which runs either inside this process or in a daemon.
///
/// Threads: every call is safe from any thread. Callbacks run one at a time, in order, on a thread of the
/// Node's own. They may call the Node, but must not destroy it or throw. While one runs, answers to
/// other threads may wait, so hand long work elsewhere.
///
/// Lifetime: a call copies what it needs of its arguments. A callback is kept until it is replaced or the
/// Node is destroyed, so what it uses must live that long. A Node that was moved from can only be assigned or
/// destroyed.
///
/// Errors: any call fails with NoDaemon once the daemon has gone, unless the Node reconnects, and with
/// TimedOut after its timeout.
class Node {
 public:
  using Timeout = std::chrono::milliseconds;

  /// Starts a peer in this process and returns at once; see wait_ready. Fails with InvalidArgument or InUse,
  /// and with Failed if its state cannot be used or the system is short of something.
  static Result<Node> start(const Options& options);
  /// Uses a running daemon. Without a path, looks where chordctl does. Fails with NoDaemon.
  static Result<Node> connect(const std::string& socket = {}, Timeout timeout = default_timeout);

  Node(Node&&) noexcept;
  Node& operator=(Node&&) noexcept;
  /// Hands what was posted to the peer. One in this process then leaves in good order, and gives messages
  /// that are still under way a second or so; call flush first to be sure of them. No more callbacks run.
  ~Node();

  /// Returns once the peer has joined, has its role, and its name resolves.
  /// Fails early with NameTaken, or with Refused if no bootstrap peer admits it.
  Result<void> wait_ready(Timeout timeout = default_timeout);

  /// Sends a message and waits to learn what became of it. It arrives at most once.
  Receipt send(const Destination& to, std::string_view payload, const SendOptions& options = {});
  /// Sends a message without waiting for it. Blocks only while the network is behind with earlier ones.
  /// Unless this call fails or the Node is destroyed first, `done` is called once. Without `done`, a failure
  /// is an Undeliverable event.
  Result<void> post(const Destination& to, std::string_view payload, const SendOptions& options = {},
                    std::function<void(const Receipt&)> done = {});
  /// Waits until the fate of everything posted so far is known, and its callbacks have run.
  Result<void> flush();
  /// The largest payload that the peer accepts.
  std::size_t max_message_bytes() const;

  /// Calls `handler` for each message from the source, replacing any earlier handler. The Message is valid
  /// during the call. Every program that listens to a source gets each of its messages; for a topic, all that
  /// is published once this has returned.
  Result<void> listen(const Source& source, std::function<void(const Message&)> handler);
  /// Succeeds whether or not it was listening. A call of the handler that has begun may still be running.
  Result<void> unlisten(const Source& source);
  /// Listens without a handler.
  Result<Inbox> inbox(const Source& source, Timeout timeout = default_timeout);
  /// Calls `handler` for each event from now on, replacing any earlier handler.
  Result<void> on_event(std::function<void(const Event&)> handler);
  /// Calls `handler` once if the daemon goes away, or has gone. The Node is of no use after that.
  void on_closed(std::function<void(const Error&)> handler);
  /// From now on the Node outlasts restarts of its daemon, and so do the Inboxes that it makes. Listeners,
  /// subscriptions, event handlers, `work` and leased jobs are restored; streams are not, and messages sent
  /// meanwhile are missed. A call that is under way when the daemon goes fails with NoDaemon. A later one
  /// waits for the daemon until its timeout, unless a callback makes it. `on_change` hears false when the
  /// daemon has gone, and true when all is restored; `on_closed` is no longer called.
  void enable_reconnect(std::function<void(bool connected)> on_change = {});

  /// Sends a request over a reliable channel, and returns the first reply. The timeout is its deadline. Fails
  /// like `send`.
  Result<std::string> request(const std::string& name, std::string_view payload,
                              const SendOptions& options = {});
  /// Publishes a request to a topic, and returns the first reply. Fails at once with NoListener if nobody
  /// subscribes.
  Result<Message> ask(const std::string& topic, std::string_view payload, const SendOptions& options = {});
  /// Answers a Message that has a token or a `reply_to`, from any thread and at any time before its sender's
  /// deadline. It does not wait to learn whether the reply arrives.
  Result<void> reply(const Message& request, std::string_view payload);
  /// Answers it with an error instead. The caller's `request` fails at once, with Failed and this reason.
  Result<void> refuse(const Message& request, std::string_view reason);
  /// Remembers the key in NAME@FINGERPRINT as that name's, for reliable channels and streams. A bare name is
  /// forgotten, so that its next key is accepted.
  Result<void> trust(const std::string& name, Timeout timeout = default_timeout);

  /// Offers a stream to one name, or to several, and returns once each has accepted or failed. It fails only
  /// if all have; Stream::close names the others.
  Result<Stream> open_stream(const Destination& to, const SendOptions& options = {});
  /// Takes up an offer from Source::streams. Fails with NotFound if another program has, or it was withdrawn.
  Result<Stream> accept(const Message& offer, Timeout timeout = default_timeout);

  /// The store. A key has 1 to 4,096 bytes. A write fails with Overloaded if the quota is reached, and with
  /// Unreachable if too few replicas are; after TimedOut or Unreachable it may still take effect.
  ///
  /// An answer of the store or a queue reflects every safe write that was acknowledged before the call,
  /// unless its Result is `provisional()`. A write is safe unless its Result is.
  Result<Stored> put(std::string_view key, std::string_view value, const PutOptions& options = {});
  /// Fails with NotFound, and with Unreachable while the key's replicas cannot vouch for an answer.
  Result<std::string> get(std::string_view key, Timeout timeout = default_timeout);
  Result<std::string> get(std::string_view key, Timeout timeout, Consistency consistency);
  /// The same without waiting, for many keys at once. Unless this call fails or the Node is destroyed first,
  /// `done` is called once.
  Result<void> get(std::string_view key, std::function<void(const Result<std::string>&)> done,
                   Timeout timeout = default_timeout);
  Result<void> get(std::string_view key, std::function<void(const Result<std::string>&)> done,
                   Timeout timeout, Consistency consistency);
  /// Succeeds whether or not there was such a key.
  Result<Stored> erase(std::string_view key, Timeout timeout = default_timeout);
  Result<Stored> erase(std::string_view key, Timeout timeout, Consistency consistency);
  /// The keys that begin with the prefix, in the order of their bytes. This call and the next four go through
  /// the whole store, and their timeout is for each step of that.
  Result<std::vector<std::string>> keys(std::string_view prefix = {}, Timeout timeout = default_timeout,
                                        Consistency consistency = Consistency::Usual);
  /// Every range of the store, in the order of their IDs.
  Result<std::vector<StoreRange>> store_status(Timeout timeout = default_timeout);
  /// Declares a host lost for good, with whatever only it had. Fails with UnknownName, or with InUse if it
  /// runs.
  Result<void> forget(const std::string& name, Timeout timeout = default_timeout);
  /// Writes all keys and jobs of the network. What a failed call has written is a file that is cut short.
  /// It is strict unless told otherwise, so that a backup that lacks something never passes for a whole one.
  Result<Transferred> export_store(std::ostream& out, Timeout timeout = default_timeout,
                                   Consistency consistency = Consistency::Strict);
  /// Stores what an export has, over any keys of the same names. Jobs that are still in their queue are not
  /// doubled. An error says what was imported before it.
  Result<Transferred> import_store(std::istream& in, Timeout timeout = default_timeout);

  /// Appends jobs to a queue, which is named like a channel. Fails like `put`; some of the first jobs may
  /// then be in it.
  Result<Stored> push(const std::string& queue, const std::vector<std::string>& jobs,
                      const PushOptions& options = {});
  /// The same for jobs that keep their IDs and priorities, such as the results of jobs that were taken. The
  /// options must have no priority, here and for `retry`.
  Result<Stored> push_jobs(const std::string& queue, const std::vector<Job>& jobs,
                           const PushOptions& options = {});
  /// Leases the oldest jobs of the highest priority; none if the queue is still empty after the wait.
  Result<std::vector<Job>> take(const std::string& queue, const TakeOptions& options = {});
  /// Removes jobs from their queue for good. After a failure they are handed out again.
  Result<void> finish(const std::vector<Job>& jobs, Timeout timeout = default_timeout);
  /// Finishes jobs with an output each, which goes to their Batch if they have one. After a failure they are
  /// still leased, and the call may be made again.
  Result<void> complete(const std::vector<Job>& jobs, const std::vector<std::string>& outputs,
                        Timeout timeout = default_timeout);
  /// Gives jobs back, to be handed out again or to move to the dead-letter queue.
  Result<void> fail(const std::vector<Job>& jobs, Timeout timeout = default_timeout);
  /// The same with a reason, which `peek`, the dead letter and the Batch show.
  Result<void> fail_with(const Job& job, const JobFailure& failure, Timeout timeout = default_timeout);
  /// Gives back jobs that were not begun, so that their tries do not count.
  Result<void> release(const std::vector<Job>& jobs, Timeout timeout = default_timeout);
  /// Releases every job that this Node holds, and ends its waiting takes with no job. A worker calls it to
  /// stop.
  Result<void> release_all(Timeout timeout = default_timeout);
  /// Whether nobody wants the output of a leased job any more. That is known within a third of queue.lease.
  Result<bool> is_withdrawn(const Job& job);
  /// Calls `handler` for one job after another, and finishes those for which it returns true. It replaces any
  /// earlier handler of that queue; an empty one stops the work.
  Result<void> work(const std::string& queue, std::function<bool(const Job&)> handler);
  /// A queue that was never used is empty.
  Result<QueueStat> queue_stat(const std::string& queue, Timeout timeout = default_timeout);
  Result<QueueStat> queue_stat(const std::string& queue, Timeout timeout, Consistency consistency);
  /// Every queue that has jobs or workers. It goes through the whole store, like `keys`.
  Result<std::map<std::string, QueueStat>> queues(Timeout timeout = default_timeout,
                                                  Consistency consistency = Consistency::Usual);
  /// Those of them that this peer owns, from the copy at hand. Monitoring adds them up over all peers.
  Result<std::map<std::string, QueueStat>> own_queues(Timeout timeout = default_timeout);
  /// Shows `visit` the jobs in the order in which they were pushed, until it returns false. Nothing is
  /// leased.
  Result<void> peek(const std::string& queue, const std::function<bool(const QueuedJob&)>& visit,
                    Timeout timeout = default_timeout, Consistency consistency = Consistency::Usual);
  /// Moves the dead letters of a queue back into it, each with new tries, and returns how many.
  Result<std::uint64_t> retry(const std::string& queue, const PushOptions& options = {});
  /// Removes all jobs, leased ones too, and returns how many. The dead letters are a queue of their own.
  Result<std::uint64_t> purge(const std::string& queue, Timeout timeout = default_timeout);

  /// Begins a batch of jobs for the workers of a queue, or takes up the one that has that name.
  Result<Batch> open_batch(const std::string& queue, const BatchOptions& options = {});
  /// Runs a whole batch, and returns a result for each job. It waits for as long as the workers take, and
  /// outlasts trouble in the network.
  Result<std::vector<JobResult>> map(const std::string& queue, const std::vector<std::string>& jobs,
                                     const BatchOptions& options = {});

  /// Works whether or not the peer has joined.
  Result<Status> status(Timeout timeout = default_timeout);
  /// The peer's open links.
  Result<std::vector<LinkInfo>> links(Timeout timeout = default_timeout);
  /// The super peers, in order of ring ID.
  Result<std::vector<PeerInfo>> ring(Timeout timeout = default_timeout);
  /// Asks every super peer, and lists each, in ring order, followed by its edge peers. Those of one that does
  /// not answer soon are missing.
  Result<std::vector<Member>> members(Timeout timeout = default_timeout);
  /// Looks a name up afresh. Fails with UnknownName or WrongIdentity.
  Result<Resolution> resolve(const std::string& name, Timeout timeout = default_timeout);
  /// Measures a round trip through the overlay. Needs no listener at the other end.
  Result<Pong> ping(const std::string& name, Timeout timeout = default_timeout);
  /// Walks the ring to the super peer at which a name lives, or that owns a key; that one comes last.
  Result<std::vector<Hop>> trace(const std::string& name, Timeout timeout = default_timeout);
  Result<std::vector<Hop>> trace_key(const std::string& key, Timeout timeout = default_timeout);

  /// Joins through a bootstrap peer, and returns once it has answered and this peer is ready. A peer that is
  /// already in another network with the same key merges the two. After a failure it keeps trying.
  Result<void> join(const std::string& address, Timeout timeout = default_timeout);
  /// Leaves in good order and gives up the name, until the next join or restart.
  Result<void> leave(Timeout timeout = default_timeout);
  /// Takes another name. On NameTaken the old one stays.
  Result<void> rename(const std::string& name, Timeout timeout = default_timeout);

 private:
  struct State;
  explicit Node(std::unique_ptr<State> state);
  std::unique_ptr<State> state_;
};

}  // namespace chord
