#include <malloc.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <filesystem>
#include <fstream>

#include "core/setting_table.hpp"
#include "core/text.hpp"
#include "sim/arguments.hpp"
#include "sim/report.hpp"
#include "sim/run.hpp"
#include "sim/summary.hpp"

namespace chordd::sim {
namespace {

using std::chrono::steady_clock;

constexpr std::size_t largest_matrix_file = 1024 * limits::mib;

Result<std::string> read_file(const std::string& path, std::size_t largest) {
  std::ifstream file(path, std::ios::binary);
  std::string bytes;
  std::vector<char> block(64 * limits::kib);
  while (bytes.size() <= largest && file.read(block.data(), std::ssize(block)).gcount() > 0) {
    bytes.append(block.data(), static_cast<std::size_t>(file.gcount()));
  }
  if (bytes.size() > largest) return invalid("{} is larger than {}", quote(path), format_size(largest));
  auto text = file.eof() ? decode_text_file(bytes) : invalid("{}", describe_errno(errno));
  return text ? std::move(text) : invalid("cannot read {}: {}", quote(path), text.error().message);
}

Result<Scenario> load_scenario(const Arguments& arguments) {
  const auto text = read_file(arguments.scenario, limits::mib);
  auto scenario = text ? Scenario::parse(*text, arguments.scenario) : text.error();
  for (const std::string& assignment : arguments.assignments) {
    if (!scenario) break;
    if (const auto assigned = scenario->assign(assignment); !assigned) return assigned.error();
  }
  if (const auto checked = scenario ? check_settings(scenario->settings) : Result<void>(); !checked)
    return checked.error();
  return scenario;
}

void show_progress(double done, std::string_view phase) {
  constexpr std::size_t width = 30;
  static steady_clock::time_point shown;
  if (steady_clock::now() - shown < 100ms) return;
  shown = steady_clock::now();
  done = std::min(done, 1.0);
  const std::string bar(static_cast<std::size_t>(done * width), '#');
  fmt::print(stderr, "\r[{:<{}}] {:3.0f}% {:.30}\x1b[K", bar, width, 100 * done, escape(phase));
}

Result<RunOptions> options_for(const Arguments& arguments) {
  RunOptions options;
  if (!arguments.matrix.empty()) {
    const auto text = read_file(arguments.matrix, largest_matrix_file);
    auto matrix = text ? RttMatrix::parse(*text, arguments.matrix) : text.error();
    if (!matrix) return matrix.error();
    options.matrix = std::move(*matrix);
  }
  if (arguments.verbose) {
    options.log = [](LogLevel, std::string_view line) { fmt::print(stderr, "{}\n", escape(line)); };
  } else if (isatty(STDERR_FILENO) == 1) {
    options.progress = show_progress;
  }
  return options;
}

Result<view::GraphFormat> format_of(const std::filesystem::path& file) {
  const std::string extension = lower_ascii(file.extension().string());
  if (extension == ".gml") return view::GraphFormat::Gml;
  if (extension == ".net" || extension == ".pajek") return view::GraphFormat::Pajek;
  if (extension == ".dot" || extension == ".gv" || file.empty()) return view::GraphFormat::Dot;
  return invalid("--topology: {} does not end in .gml, .net or .dot", quote(file.string()));
}

/// Appending nothing shows before a long run whether the file can be written, and loses nothing in it.
Result<void> write_file(const std::string& path, std::string_view text,
                        std::ios::openmode mode = std::ios::trunc) {
  if (path.empty()) return {};
  std::ofstream file(path, std::ios::out | mode);
  if (file << text << std::flush) return {};
  return invalid("cannot write {}: {}", quote(path), describe_errno(errno));
}

/// Thousands of peers touch memory at random, and huge pages nearly double their speed. This marks address
/// space for the heap to grow into, and commits none of it; if the system declines, the run is only slower.
void ask_for_huge_pages() {
  constexpr std::size_t reserved = 4096 * limits::mib;
  constexpr std::size_t huge_page = 2 * limits::mib;
  mallopt(M_MMAP_MAX, 0);
  mallopt(M_TRIM_THRESHOLD, -1);
  void* block = std::aligned_alloc(huge_page, reserved);
  if (block != nullptr) madvise(block, reserved, MADV_HUGEPAGE);
  std::free(block);
}

Result<int> run(const Arguments& arguments, std::string_view program) {
  const auto scenario = load_scenario(arguments);
  if (!scenario) return scenario.error();
  const auto options = options_for(arguments);
  if (!options) return options.error();
  const auto format = format_of(arguments.topology);
  if (!format) return format.error();
  for (const std::string& path : {arguments.report, arguments.topology}) {
    if (const auto writable = write_file(path, "", std::ios::app); !writable) return writable.error();
  }

  ask_for_huge_pages();
  const auto begun = steady_clock::now();
  const auto results = run_scenario(*scenario, *options);
  const std::chrono::duration<double> took = steady_clock::now() - begun;
  if (options->progress) std::fputs("\r\x1b[K", stderr);
  if (!results) return results.error();

  std::vector<view::Row> rows = summary_rows(*results);
  rows.push_back({"took", fmt::format("{:.1f} s, {:.0f} times faster than real time", took.count(),
                                      results->simulated / took)});
  fmt::print("{}", arguments.json ? to_json(*results) : view::to_table(rows));
  std::fflush(stdout);
  const std::string replay = arguments.replay(program, results->seed);
  if (!results->passed())
    fmt::print(stderr, "chord-sim: the run failed; replay it with: {}\n", escape(replay));

  const std::string title = std::filesystem::path(arguments.scenario).stem();
  auto written =
      arguments.report.empty()
          ? Result<void>()
          : write_file(arguments.report, to_report(*results, title, scenario->description, replay));
  if (written && !arguments.topology.empty())
    written = write_file(arguments.topology, view::to_graph(results->topology, *format));
  if (!written) return written.error();
  return results->passed() ? 0 : 1;
}

int report(const Error& error) {
  std::fprintf(stderr, "chord-sim: %s\n", escape(error.message).c_str());
  return error.code == ErrorCode::InvalidArgument ? 2 : 1;
}

}  // namespace
}  // namespace chordd::sim

int main(int argc, char** argv) {
  using namespace chordd::sim;
  try {
    const auto arguments = parse_arguments(argc, argv);
    if (!arguments) return report(arguments.error());
    const auto status = *arguments ? run(**arguments, argv[0]) : 0;
    return status ? *status : report(status.error());
  } catch (const std::bad_alloc&) {
    return report({chord::ErrorCode::Failed, "memory has run out; use a smaller matrix, or fewer peers"});
  } catch (const std::exception& error) {
    return report({chord::ErrorCode::Failed, error.what()});
  }
}
