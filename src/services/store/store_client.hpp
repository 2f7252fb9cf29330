#pragma once

#include <functional>
#include <string>
#include <vector>

#include "chord/data.hpp"
#include "overlay/overlay.hpp"
#include "proto/backup.pb.h"
#include "services/records/job_records.hpp"
#include "services/records/version_clock.hpp"

namespace chordd {

/// Any peer's way to the records of the ring.
class StoreClient {
 public:
  struct NewJob {
    std::string_view payload;
    wire::JobNote note;
    /// Its last one, for a dead letter.
    const job::Failure* failure = nullptr;
  };

  StoreClient(Overlay& overlay, VersionClock& time);

  /// A life of zero is for ever. The key has passed check_key.
  void put(std::string_view key, std::string_view value, Duration life, Duration timeout,
           Callback<chord::Stored> done, chord::Consistency consistency = {});
  void erase(std::string_view key, Duration timeout, Callback<chord::Stored> done,
             chord::Consistency consistency = {});
  void get(const std::string& key, Duration timeout, Callback<std::string> done,
           chord::Consistency consistency = {});
  /// At most limits::jobs_at_once. With no limit on tries, zero.
  void push(const std::string& queue, const std::vector<std::string_view>& jobs, std::uint32_t tries,
            Duration timeout, Callback<chord::Stored> done, chord::Consistency consistency = {});
  void push_jobs(const std::string& queue, const std::vector<NewJob>& jobs, Duration delay, Duration timeout,
                 Callback<chord::Stored> done, chord::Consistency consistency = {});
  /// Puts jobs of one queue back under the IDs that they had.
  void restore(const std::vector<const chord::backup::Entry*>& jobs, Duration timeout,
               Callback<chord::Stored> done);
  /// Runs the action after a short pause.
  void later(std::function<void()> action) { paused_.add(std::move(action)); }

  /// Asks the owner of an ID, and again while it refuses for a reason that may pass.
  template <class Answer, class Question>
  void ask(RingId id, Question question, TimePoint deadline, const Callback<Answer>& done,
           const std::optional<Error>& refusal = {}) {
    Rpc::Addressee owner(id);
    owner.header.set_data(std::is_same_v<Question, wire::Write> ||
                          question.ByteSizeLong() > Rpc::large_payload);
    owner.header.mutable_route()->set_hurried(true);
    if constexpr (std::is_same_v<Question, wire::AskTicket>) {
      owner.header.set_data(question.has_record());
      question.set_again(question.has_record() && refusal.has_value());
    }
    if constexpr (std::is_same_v<Question, wire::Take>) {
      // Jobs that are on their way have been leased. They are waited for, and each repeat renews their
      // leases.
      owner.remind_every = std::chrono::milliseconds(question.lease_ms()) / reminders_per_lease;
    } else {
      owner.firm_timeout = true;
    }
    const auto shared = std::make_shared<Question>(std::move(question));
    overlay_.rpc.ask<Answer>(
        std::move(owner), *shared, deadline - env_.now(), [=, this](const Result<Answer>& result) {
          if (!result) return done(refusal.value_or(explain(result.error())));
          if (!result->has_refusal()) return done(result);
          const Error error = from_refusal(result->refusal());
          if (error.code != ErrorCode::Unreachable || env_.now() + 2 * retry_pause >= deadline)
            return done(error);
          later([=, this] { ask<Answer>(id, std::move(*shared), deadline, done, error); });
        });
  }

 private:
  /// Gives the records their versions, which begin at the ticket's.
  using Stamp = std::function<Result<void>(wire::Write&, const wire::Ticket&, Version)>;

  static constexpr Duration retry_pause = 100ms;
  static constexpr int reminders_per_lease = 5;

  static Error explain(const Error& error);
  /// Has the owner reserve versions at the key first, so that a write may be repeated at any time. A small
  /// value goes with that question, under a version of this peer's own choice, which the owner can usually
  /// accept.
  void write(wire::Write question, const std::string& key, std::size_t versions, Stamp stamp,
             Duration timeout, Callback<chord::Stored> done, chord::Consistency consistency);
  bool may_propose(const std::string& key, const wire::Write& question);
  void write_key(wire::Write question, Duration timeout, Callback<chord::Stored> done,
                 chord::Consistency consistency);
  void send(RingId id, wire::Write question, TimePoint deadline, Callback<chord::Stored> done);

  Overlay& overlay_;
  Environment& env_;
  VersionClock& time_;
  Deferred paused_;
  TimePoint connected_since_ = never;
  /// Keys that others write too, and until when they take both steps.
  LruMap<std::string, TimePoint> contended_{256};
};

}  // namespace chordd
