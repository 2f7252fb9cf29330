#pragma once

#include <cstddef>
#include <memory>

#include "chord/node.hpp"
#include "node/client/client.hpp"
#include "proto/job.pb.h"

namespace chord {

/// An embedded peer is spoken to just like a daemon, over a socket pair, so that the two cannot differ.
struct Node::State {
  using Dial = std::function<Result<chordd::Descriptor>()>;

  /// The loop of `work` for one queue.
  struct Work {
    /// If it is null, the loop ends with the take that is under way.
    std::shared_ptr<const std::function<bool(const Job&)>> handler;
    /// No take is under way, since the daemon has gone.
    bool interrupted = false;
  };

  State(Dial make_connection, chordd::Descriptor socket)
      : dial(std::move(make_connection)), client(std::move(socket)) {}

  static Result<Node> connect(Dial dial, Timeout timeout);
  /// Fails if the daemon would ignore it.
  Result<api::Request> request_with(Consistency consistency) const;
  /// Fails if the daemon is of release 0.1, which lacks that feature.
  Result<void> require_version_2(std::string_view feature) const;

  Result<void> check_options(const Destination& to, const SendOptions& options) const;
  Result<void> check_source(const Source& source) const;

  /// Notes the leases of the jobs in the answer to a take.
  std::vector<Job> hold(const chordd::Client::Answer& answer);
  Result<void> settle(const std::vector<Job>& jobs, api::Settle::Verdict verdict, Timeout timeout,
                      const job::Outcomes& outcomes = {});
  Result<Stored> push(const std::string& queue, const std::vector<Job>& jobs, const PushOptions& options);
  Result<std::uint64_t> purge(const std::string& queue, std::uint64_t batch, Timeout timeout);

  Result<void> take_next(const std::string& queue);
  void on_work(const std::string& queue, const Result<chordd::Client::Answer>& answer);
  void settle_soon(std::uint64_t token, api::Settle::Verdict verdict);
  void resume_work();
  std::vector<api::Request> restoring();

  /// Makes another connection to the peer. It owns an embedded one, of which a program that only connects
  /// links nothing.
  Dial dial;
  bool embedded = false;
  std::atomic<bool> reconnects = false;
  /// For the next five. The client is never called with it held.
  std::mutex mutex;
  std::map<std::string, Work> works;
  /// What a daemon that has restarted must be told: the sources by their keys, and the leases by their
  /// tokens.
  std::map<std::string, api::Source> sources;
  std::map<std::uint64_t, std::string> leases;
  bool watches_events = false;
  /// The verdicts of `work` that the daemon's going has kept back.
  std::vector<std::pair<std::uint64_t, api::Settle::Verdict>> unsettled;
  chordd::Client client;
};

JobFailure failure_from(const job::Failure& failure);

}  // namespace chord
