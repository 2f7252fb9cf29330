#pragma once

#include "services/store/store_client.hpp"

namespace chordd {

/// Any peer's questions to the owner of a queue that involve no lease. Each queue has passed check_queue.
class QueueRequests {
 public:
  QueueRequests(Overlay& overlay, StoreClient& store) : env_(overlay.env), store_(store) {}

  void count(const std::string& queue, Duration timeout, Callback<chord::QueueStat> done,
             chord::Consistency consistency = {});
  void peek(const std::string& queue, const std::string& cursor, Duration timeout,
            Callback<job::Listing> done, chord::Consistency consistency = {});
  /// One step; see wire::Purge.
  void purge(const std::string& queue, std::uint64_t batch, std::uint64_t until, Duration timeout,
             Callback<wire::Purged> done);
  /// Goes through all the steps for a batch, and gives up at the first error.
  void withdraw(const std::string& queue, std::uint64_t batch);
  void submit(const std::string& queue, job::Submission submission, Duration timeout,
              Callback<job::Progress> done);
  void collect(const std::string& queue, job::Collection collection, Duration timeout,
               Callback<job::Progress> done);

 private:
  /// For a question that release 0.1 does not know.
  template <class Answer, class Question>
  void ask(const std::string& queue, Question question, Duration timeout, Callback<Answer> done);

  Environment& env_;
  StoreClient& store_;
};

}  // namespace chordd
