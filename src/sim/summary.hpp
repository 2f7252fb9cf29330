#pragma once

#include <string>
#include <vector>

#include "sim/results.hpp"
#include "view/table.hpp"

namespace chordd::sim {

/// The figures of a run for people, a label and a value in each row.
std::vector<view::Row> summary_rows(const Results& results);

/// One object on one line. Nothing in it depends on real time, so a seed always gives the same line.
std::string to_json(const Results& results);

}  // namespace chordd::sim
