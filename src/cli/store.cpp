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
  return report({chord::ErrorCode::Unreachable,
                 fmt::format("some of the store cannot be read; start {}, or run 'chordctl store forget "
                             "NAME' for one that is gone or has lost its data.db",
                             hosts.empty() ? "the former super peers" : hosts)});
}

int run_forget(chord::Node& node, const Arguments& arguments) {
  if (const auto forgotten = node.forget(arguments.subject, arguments.timeout()); !forgotten)
    return report(forgotten.error());
  if (arguments.json) return 0;
  auto ranges = node.store_status(arguments.timeout());
  const view::StoreSummary summary(ranges ? std::move(*ranges) : std::vector<chord::StoreRange>());
  std::string line = fmt::format("the store does not wait for {} any more", arguments.subject);
  if (summary.lacks_majority() && !summary.awaited().empty())
    line += "; it still waits for " + view::joined({summary.awaited().begin(), summary.awaited().end()});
  print(line + "\n");
  return 0;
}

int run_export(chord::Node& node, const Arguments& arguments) {
  if (isatty(STDOUT_FILENO) == 1)
    return report({chord::ErrorCode::InvalidArgument,
                   "a backup is not for a terminal; write chordctl store export > FILE"});
  const bool stale = arguments.consistency == chord::Consistency::Stale;
  const auto exported = node.export_store(std::cout, arguments.timeout(),
                                          stale ? chord::Consistency::Stale : chord::Consistency::Strict);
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
  if (!imported && std::ferror(stdin) != 0)
    return report({chord::ErrorCode::Failed, "cannot read standard input, so " + imported.error().message});
  if (!imported) return report(imported.error());
  if (arguments.json) {
    print_json({{"keys", imported->keys}, {"jobs", imported->jobs}, {"provisional", imported.provisional()}});
  } else {
    print(fmt::format("imported {} and {}\n", view::counted(imported->keys, "key"),
                      view::counted(imported->jobs, "job")));
  }
  if (imported.provisional()) warn_provisional("some of it is stored without the majority of replicas");
  return 0;
}

}  // namespace chordd::cli
