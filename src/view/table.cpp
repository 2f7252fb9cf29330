#include "view/table.hpp"

#include <fmt/core.h>

#include <algorithm>

namespace chordd::view {
namespace {

/// In terminal columns. fmt knows which characters are wide, and shows it by how much it pads.
std::size_t width_of(const std::string& cell) {
  const std::size_t padded_to = 2 * cell.size() + 1;
  return padded_to - (fmt::format("{:{}}", cell, padded_to).size() - cell.size());
}

}  // namespace

std::string to_table(const std::vector<Row>& rows) {
  std::vector<std::size_t> widths;
  for (const Row& row : rows) {
    widths.resize(std::max(widths.size(), row.size()));
    for (std::size_t i = 0; i < row.size(); ++i) widths[i] = std::max(widths[i], width_of(row[i]));
  }
  std::string out;
  for (const Row& row : rows) {
    std::string line;
    for (std::size_t i = 0; i < row.size(); ++i) line += fmt::format("{:{}}", row[i], widths[i] + 2);
    out += line.substr(0, line.find_last_not_of(' ') + 1) + "\n";
  }
  return out;
}

}  // namespace chordd::view
