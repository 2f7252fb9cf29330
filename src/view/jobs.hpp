#pragma once

#include <map>

#include "chord/batch.hpp"
#include "view/json.hpp"
#include "view/table.hpp"

// Queues, jobs and their failures, for people and as JSON.
namespace chordd::view {

/// A queue together with its dead letters.
struct QueueSummary {
  std::string name;
  chord::QueueStat stat;
  std::size_t dead = 0;
};

std::vector<QueueSummary> summarise(const std::map<std::string, chord::QueueStat>& queues);
Row queue_heading();
Row row_of(const QueueSummary& queue);
Json json_of(const QueueSummary& queue);

std::string_view word_for(chord::JobState state);
/// One printable line: the worker, the reason and the end of the standard error.
std::string describe(const chord::JobFailure& failure);
/// What is not UTF-8 in its texts is escaped.
Json json_of(const chord::JobFailure& failure);

}  // namespace chordd::view
