#pragma once

#include <string>
#include <vector>

namespace chordd::view {

using Row = std::vector<std::string>;

/// One line a row, with the columns lined up. The cells must be printable.
std::string to_table(const std::vector<Row>& rows);

}  // namespace chordd::view
