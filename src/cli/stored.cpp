#include "cli/stored.hpp"

#include <fmt/core.h>

#include "view/words.hpp"

namespace chordd::cli {
namespace {

constexpr unsigned full_copies = 3;

}  // namespace

int report_absence(chord::Error error, bool provisional) {
  if (provisional) error.message += fmt::format(" (provisional: {})", maybe_outdated);
  return report(error);
}

int conclude(const chord::Result<chord::Stored>& stored, const Arguments& arguments, Json object) {
  if (!stored) return report(stored.error());
  object["copies"] = stored->copies;
  object["provisional"] = stored.provisional();
  if (arguments.json) print_json(object);
  if (stored.provisional()) {
    warn_provisional("written without the majority of replicas, and merged when that is back");
  } else if (!arguments.json && stored->copies > 0 && stored->copies < full_copies) {
    fmt::print(stderr, "chordctl: kept in {} rather than {}, as the network has too few super peers\n",
               view::counted(stored->copies, "copy", "copies"), full_copies);
  }
  return 0;
}

}  // namespace chordd::cli
