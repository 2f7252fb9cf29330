// The commands for the store as a whole.

#include <fmt/core.h>
#include <unistd.h>

#include <iostream>

#include "cli/commands.hpp"
#include "cli/output.hpp"
#include "view/store_summary.hpp"
#include "view/words.hpp"

namespace chordd::cli {

int run_store_status(chord::Node& node, const Arguments& arguments) {
  auto ranges = node.store_status(arguments.timeout());
  if (!ranges) return report(ranges.error());
  const view::StoreSummary summary(std::move(*ranges));
  if (arguments.json) {
    print_json(summary.json());
  } else {
    print(view::to_table(summary.rows()) + "\n" + view::to_table(summary.holder_rows()));
  }
  if (!summary.unreadable()) return 0;
  const std::string hosts = view::joined({summary.awaited().begin(), summary.awaited().end()});
  return report(
      {chord::ErrorCode::Unreachable, fmt::format("some of the store cannot be read; start {}, or declare "
                                                  "each lost with 'chordctl store forget NAME'",
                                                  hosts.empty() ? "the former super peers" : hosts)});
}

int run_export(chord::Node& node, const Arguments& arguments) {
  if (isatty(STDOUT_FILENO) == 1)
    return report({chord::ErrorCode::InvalidArgument,
                   "a backup is not for a terminal; write chordctl store export > FILE"});
  const auto exported = node.export_store(std::cout, arguments.timeout(), arguments.consistency);
  // A failure to write is reported on exit.
  if (!exported) return std::cout ? report(exported.error()) : 1;
  if (exported.provisional()) warn_provisional("no majority of replicas vouches for some of this backup");
  return 0;
}

int run_import(chord::Node& node, const Arguments& arguments) {
  if (isatty(STDIN_FILENO) == 1)
    return report(
        {chord::ErrorCode::InvalidArgument, "a backup is not typed; write chordctl store import < FILE"});
  const auto imported = node.import_store(std::cin, arguments.timeout());
  if (!imported) return report(imported.error());
  if (arguments.json) {
    print_json({{"keys", imported->keys}, {"jobs", imported->jobs}, {"provisional", imported.provisional()}});
  } else {
    print(fmt::format("imported {} keys and {} jobs\n", imported->keys, imported->jobs));
  }
  if (imported.provisional()) warn_provisional("some of it is stored without the majority of replicas");
  return 0;
}

}  // namespace chordd::cli
