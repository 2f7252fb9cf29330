#pragma once

#include <string>
#include <vector>

#include <map>
#include "chord/data.hpp"
#include "chord/status.hpp"

namespace chordd {

/// In Prometheus' text format. The number of series is fixed, whatever the size of the network.
std::string metrics_of(const chord::Status& status, const std::vector<chord::LinkInfo>& links,
                       const std::map<std::string, chord::QueueStat>& own_queues);

}  // namespace chordd
