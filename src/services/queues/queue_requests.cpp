#include "services/queues/queue_requests.hpp"

namespace chordd {
namespace {

constexpr Duration withdrawal_time = 1min;

Callback<wire::BatchProgress> passing_progress_to(Callback<job::Progress> done) {
  return [done = std::move(done)](const Result<wire::BatchProgress>& answer) {
    done(answer ? Result<job::Progress>(answer->progress()) : answer.error());
  };
}

}  // namespace

/// An owner of release 0.1 stays silent. So if the answer is slow to come, a count shows whether that is why.
template <class Answer, class Question>
void QueueRequests::ask(const std::string& queue, Question question, Duration timeout,
                        Callback<Answer> done) {
  struct Asking {
    Callback<Answer> done;
    std::optional<Timer> timer;
  };
  const auto asking = std::make_shared<Asking>();
  asking->done = std::move(done);
  const auto finish = [weak = std::weak_ptr(asking)](const Result<Answer>& answer) {
    const auto still = weak.lock();
    if (still && still->done) std::exchange(still->done, nullptr)(answer);
  };
  const TimePoint deadline = env_.now() + timeout;
  asking->timer.emplace(env_.clock, [this, queue, deadline, finish] {
    wire::AskCount probe;
    probe.set_queue(queue);
    store_.ask<wire::Count>(
        queue_position(queue), probe, deadline, [finish](const Result<wire::Count>& count) {
          if (count && !count->has_delayed())
            finish(Error{ErrorCode::Failed,
                         "the queue's super peer runs release 0.1, which cannot do that; upgrade it"});
        });
  });
  asking->timer->after(std::min<Duration>(timeout / 2, 6s));
  question.set_queue(queue);
  store_.ask<Answer>(queue_position(queue), std::move(question), deadline,
                     [asking, finish](const Result<Answer>& answer) { finish(answer); });
}

void QueueRequests::count(const std::string& queue, Duration timeout, Callback<chord::QueueStat> done,
                          chord::Consistency consistency) {
  wire::AskCount question;
  question.set_consistency(to_wire(consistency));
  question.set_queue(queue);
  store_.ask<wire::Count>(queue_position(queue), std::move(question), env_.now() + timeout,
                          [done = std::move(done)](const Result<wire::Count>& answer) {
                            if (!answer) return done(answer.error());
                            const chord::QueueStat stat{answer->ready(),   answer->leased(),
                                                        answer->copies(),  answer->delayed(),
                                                        answer->workers(), answer->slots()};
                            done(Result<chord::QueueStat>(stat).marked(answer->provisional()));
                          });
}

void QueueRequests::peek(const std::string& queue, const std::string& cursor, Duration timeout,
                         Callback<job::Listing> done, chord::Consistency consistency) {
  wire::Peek question;
  question.set_consistency(to_wire(consistency));
  question.set_cursor(cursor);
  ask<wire::Peeked>(queue, std::move(question), timeout,
                    [done = std::move(done)](const Result<wire::Peeked>& answer) {
                      if (!answer) return done(answer.error());
                      done(Result<job::Listing>(answer->listing()).marked(answer->provisional()));
                    });
}

void QueueRequests::purge(const std::string& queue, std::uint64_t batch, std::uint64_t until,
                          Duration timeout, Callback<wire::Purged> done) {
  wire::Purge question;
  question.set_batch(batch);
  question.set_until(until);
  ask<wire::Purged>(queue, std::move(question), timeout, std::move(done));
}

void QueueRequests::withdraw(const std::string& queue, std::uint64_t batch) {
  purge(queue, batch, 0, withdrawal_time, [this, queue, batch](const Result<wire::Purged>& answer) {
    if (answer && answer->more()) withdraw(queue, batch);
  });
}

void QueueRequests::submit(const std::string& queue, job::Submission submission, Duration timeout,
                           Callback<job::Progress> done) {
  wire::Submit question;
  *question.mutable_submission() = std::move(submission);
  ask<wire::BatchProgress>(queue, std::move(question), timeout, passing_progress_to(std::move(done)));
}

void QueueRequests::collect(const std::string& queue, job::Collection collection, Duration timeout,
                            Callback<job::Progress> done) {
  wire::Collect question;
  *question.mutable_collection() = std::move(collection);
  ask<wire::BatchProgress>(queue, std::move(question), timeout, passing_progress_to(std::move(done)));
}

}  // namespace chordd
