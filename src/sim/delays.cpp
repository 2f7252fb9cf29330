#include "sim/delays.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <memory>

#include "core/random.hpp"
#include "core/text.hpp"

namespace chordd::sim {
namespace {

constexpr std::size_t cities = 12;
constexpr std::size_t largest_matrix = 8192;
/// Room for the longest row with its columns padded.
constexpr std::size_t longest_line = 64 * largest_matrix;
constexpr double max_rtt_ms = 600'000;
constexpr Duration same_host = 100us;

class SyntheticWorld {
 public:
  explicit SyntheticWorld(std::uint64_t seed) : seed_(mix(seed)) {}

  double length(std::size_t from, std::size_t to) {
    const Place one = place(from);
    const Place other = place(to);
    const double detour = 1 + 0.15 * Random(seed_ + mix(from + 1) + mix(to + 1)).unit();
    const double dx = one.x - other.x;
    const double dy = one.y - other.y;
    return detour * std::sqrt(dx * dx + dy * dy) + one.height + other.height;
  }

 private:
  struct Place {
    double x, y, height;
  };

  Place place(std::size_t machine) {
    while (places_.size() <= machine) {
      Random own(seed_ ^ mix(places_.size() + 1));
      Random city(seed_ + own.below(cities));
      const double x = city.unit() + 0.15 * (own.unit() - own.unit());
      const double y = city.unit() / 2 + 0.15 * (own.unit() - own.unit());
      const double access = own.unit();
      places_.push_back({x, y, 0.003 + 0.05 * access * access * access});
    }
    return places_[machine];
  }

  std::uint64_t seed_;
  std::vector<Place> places_;
};

Result<std::vector<double>> parse_row(std::string_view line) {
  // The strongest separator in the line is its separator; a comma beside another one is a decimal comma.
  const char* separator = " ";
  for (const char* candidate : {",", "\t", ";"}) {
    if (line.find(candidate) != std::string_view::npos) separator = candidate;
  }
  std::vector<double> row;
  for (const std::string_view field : split(line, separator)) {
    std::string cell(trim(field));
    if (cell.empty() && *separator == ' ') continue;
    if (cell.size() >= 2 && cell.front() == '"' && cell.back() == '"') cell = cell.substr(1, cell.size() - 2);
    const std::size_t comma = cell.find(',');
    if (comma <= 3 && cell.size() - comma == 4 && cell[0] != '0') {
      return invalid("column {}: {} may have a decimal comma or a thousands separator; write it with a point",
                     row.size() + 1, quote(cell));
    }
    std::ranges::replace(cell, ',', '.');
    const std::string lower = lower_ascii(cell);
    const bool missing = cell.empty() || lower == "nan" || lower == "na" || lower == "n/a" || cell == "-";
    const auto value = missing ? 0.0 : parse_real(cell);
    if (!value || *value > max_rtt_ms) {
      return invalid("column {}: {} is not a round-trip time in milliseconds", row.size() + 1,
                     quote(trim(field)));
    }
    row.push_back(std::max(*value, 0.0));
  }
  return row;
}

Result<void> fill_gaps(RttMatrix& matrix, const std::vector<std::size_t>& lines, std::string_view file) {
  const std::size_t size = matrix.size;
  for (std::size_t cell = 0; cell < size * size; ++cell) {
    if (matrix.ms[cell] == 0) matrix.ms[cell] = matrix.ms[cell % size * size + cell / size];
  }
  const std::vector<double> measured = matrix.ms;
  const double worst = *std::ranges::max_element(measured);
  if (worst == 0) return invalid("{}:{}: the matrix has no measurement at all", file, lines.front());
  for (std::size_t cell = 0; cell < size * size; ++cell) {
    if (measured[cell] != 0 || cell / size == cell % size) continue;
    double best = std::numeric_limits<double>::infinity();
    for (std::size_t via = 0; via < size; ++via) {
      const double first = measured[cell / size * size + via];
      const double second = measured[cell % size * size + via];
      if (first != 0 && second != 0) best = std::min(best, first + second);
    }
    matrix.ms[cell] = std::isinf(best) ? worst : best;
  }
  return {};
}

/// A spreadsheet's error, such as #DIV/0! or #N/A, is none.
bool is_comment(std::string_view line) {
  const std::string_view cell = line.substr(0, line.find_first_of(" \t,;"));
  return line.starts_with('#') && cell != "#N/A" &&
         !(cell.size() > 2 && (cell.ends_with('!') || cell.ends_with('?')));
}

}  // namespace

Delays uniform_delays(Duration delay) {
  return [delay](std::size_t from, std::size_t to) { return from == to ? same_host : delay; };
}

Delays synthetic_delays(Duration mean, std::uint64_t seed) {
  constexpr std::size_t sampled = 200;
  const auto world = std::make_shared<SyntheticWorld>(seed);
  double total = 0;
  for (std::size_t from = 0; from < sampled; ++from) {
    for (std::size_t to = 0; to < from; ++to) total += world->length(from, to);
  }
  const double scale = 0.5 * sampled * (sampled - 1) / total;
  return [=](std::size_t from, std::size_t to) {
    return from == to ? same_host : std::max(1us, scaled(mean, scale * world->length(from, to)));
  };
}

Result<RttMatrix> RttMatrix::parse(std::string_view text, std::string_view file) {
  std::vector<std::vector<double>> rows;
  std::vector<std::size_t> lines;
  std::size_t number = 0;
  for (std::size_t start = 0; start <= text.size();) {
    const std::string_view line = text.substr(start, text.find('\n', start) - start);
    start += line.size() + 1;
    ++number;
    if (line.size() > longest_line)
      return invalid("{}:{}: the line is longer than {}; each row needs a line of its own", file, number,
                     format_size(longest_line));
    if (line.find_first_not_of(" \t,;") == std::string_view::npos || is_comment(trim(line))) continue;
    auto row = parse_row(line);
    if (!row) return invalid("{}:{}: {}", file, number, row.error().message);
    if (rows.size() == largest_matrix)
      return invalid("{}:{}: more than {} rows", file, number, largest_matrix);
    rows.push_back(std::move(*row));
    lines.push_back(number);
  }
  if (rows.size() < 2) return invalid("{}:{}: a matrix needs at least two rows", file, number);
  RttMatrix matrix{rows.size()};
  for (std::size_t i = 0; i < rows.size(); ++i) {
    // Separators after the last column make empty cells.
    while (rows[i].size() > matrix.size && rows[i].back() == 0) rows[i].pop_back();
    if (rows[i].size() != matrix.size) {
      return invalid("{}:{}: this row has {} columns, but the matrix has {} rows and must be square", file,
                     lines[i], rows[i].size(), matrix.size);
    }
    rows[i][i] = 0;
    matrix.ms.insert(matrix.ms.end(), rows[i].begin(), rows[i].end());
  }
  if (const auto filled = fill_gaps(matrix, lines, file); !filled) return filled.error();
  return matrix;
}

Delays matrix_delays(RttMatrix matrix) {
  return [matrix = std::make_shared<const RttMatrix>(std::move(matrix))](std::size_t from, std::size_t to) {
    const double rtt_ms = matrix->ms[from % matrix->size * matrix->size + to % matrix->size];
    return std::max(same_host, scaled(1ms, rtt_ms / 2));
  };
}

}  // namespace chordd::sim
