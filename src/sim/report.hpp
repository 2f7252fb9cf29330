#pragma once

#include <string>
#include <string_view>

#include "sim/results.hpp"

namespace chordd::sim {

/// One HTML page with no scripts, which loads nothing from anywhere.
std::string to_report(const Results& results, std::string_view title, std::string_view description,
                      std::string_view command);

}  // namespace chordd::sim
