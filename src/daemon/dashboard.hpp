#pragma once

#include <string>
#include <vector>

#include "chord/data.hpp"
#include "daemon/history.hpp"
#include "view/jobs.hpp"

// The dashboard is drawn here. Its script only fetches the parts, and puts them into the page.
namespace chordd::dashboard {

struct Snapshot {
  chord::Status status;
  std::vector<chord::LinkInfo> links;
  std::vector<chord::Member> members;
  History::Recent recent;
  /// Of the whole network; empty until it is known.
  std::vector<chord::StoreRange> store;
  std::vector<view::QueueSummary> queues;
};

std::string page(const Snapshot& snapshot);
/// Elements whose IDs are those that they replace in the page.
std::string panels(const Snapshot& snapshot);
std::string trace(const chord::Result<std::vector<chord::Hop>>& hops,
                  const std::vector<chord::Member>& members);
std::string json(const Snapshot& snapshot);

}  // namespace chordd::dashboard
