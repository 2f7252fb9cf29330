#include <stdio_ext.h>

// The commands of the store, and those of the queues that run no program.

#include <fmt/core.h>
#include <unistd.h>

#include "cli/commands.hpp"
#include "cli/input.hpp"
#include "cli/output.hpp"
#include "cli/reader.hpp"
#include "view/table.hpp"

namespace chordd::cli {
namespace {

constexpr unsigned full_copies = 3;
constexpr std::size_t jobs_at_once = 1000;
constexpr const char* maybe_outdated = "no majority of replicas vouches for this answer";

/// Of an answer that there is nothing.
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
    fmt::print(stderr, "chordctl: kept in {} rather than {}, as the network has no more super peers\n",
               stored->copies == 1 ? "1 copy" : "2 copies", full_copies);
  }
  return 0;
}

void print_job(const chord::Job& job, bool provisional, const Arguments& arguments) {
  if (arguments.json) return print_json({{"tries", job.tries}, {"provisional", provisional}}, job.payload);
  print_bytes(job.payload);
  if (!arguments.raw && !job.payload.ends_with('\n') && isatty(STDOUT_FILENO) != 1) print("\n");
}

/// Returns how many of the jobs have reached the reader.
std::ptrdiff_t print_jobs(const chord::Result<std::vector<chord::Job>>& jobs, const Arguments& arguments,
                          PacedOutput& output) {
  const auto unread = std::ranges::find_if_not(*jobs, [&](const chord::Job& job) {
    // In JSON a byte may take six.
    output.make_room(arguments.json ? 6 * job.payload.size() + 100 : job.payload.size() + 1);
    print_job(job, jobs.provisional(), arguments);
    return output.hand_over();
  });
  return unread - jobs->begin();
}

chord::Result<std::vector<chord::Job>> take_jobs(chord::Node& node, const Arguments& arguments,
                                                 std::uint64_t most, bool waits) {
  if (!waits) return node.take(arguments.subject, {{}, most, arguments.timeout()});
  const ReaderWatch watch;
  return node.take(arguments.subject,
                   {arguments.time_limit.value_or(chord::forever), most, arguments.timeout()});
}

}  // namespace

int run_put(chord::Node& node, const Arguments& arguments) {
  const auto value = read_payload(arguments, node.max_message_bytes());
  if (!value) return report(value.error());
  return conclude(
      node.put(arguments.subject, *value, {arguments.ttl, arguments.timeout(), arguments.consistency}),
      arguments, Json::object());
}

int run_get(chord::Node& node, const Arguments& arguments) {
  const auto value = node.get(arguments.subject, arguments.timeout(), arguments.consistency);
  const bool absent = !value && value.error().code == chord::ErrorCode::NotFound;
  const bool falls_back = absent && !value.provisional() && arguments.fallback;
  if (!value && !falls_back) return report_absence(value.error(), value.provisional());
  const std::string& text = value ? *value : *arguments.fallback;
  Json object{{"provisional", value.provisional()}};
  if (arguments.fallback) object["default"] = falls_back;
  if (arguments.json) {
    print_json(std::move(object), text);
  } else {
    print_bytes(text);
  }
  if (value.provisional()) warn_provisional(maybe_outdated);
  return 0;
}

int run_ls(chord::Node& node, const Arguments& arguments) {
  const auto keys = node.keys(arguments.subject, arguments.timeout(), arguments.consistency);
  if (!keys) return report(keys.error());
  for (const std::string& key : *keys) {
    if (arguments.json) {
      print_json({{"provisional", keys.provisional()}}, key, "key");
    } else {
      print(chord::printable(key) + "\n");
    }
  }
  if (keys.provisional()) warn_provisional(maybe_outdated);
  return 0;
}

int run_del(chord::Node& node, const Arguments& arguments) {
  return conclude(node.erase(arguments.subject, arguments.timeout(), arguments.consistency), arguments,
                  Json::object());
}

int run_push(chord::Node& node, const Arguments& arguments) {
  std::vector<std::string> jobs;
  std::size_t pushed = 0;
  chord::Result<chord::Stored> stored = chord::Stored();
  const auto flush = [&] {
    if (jobs.empty() || !stored) return static_cast<bool>(stored);
    const bool provisional = stored.provisional();
    stored =
        node.push(arguments.subject, jobs, {arguments.tries, arguments.timeout(), arguments.consistency});
    if (stored && provisional) stored = std::move(stored).marked();
    if (stored) pushed += jobs.size();
    jobs.clear();
    return static_cast<bool>(stored);
  };
  const auto take = [&](std::string_view job) {
    // One that is too large fails alone, after those before it.
    if ((jobs.size() == jobs_at_once || job.size() > node.max_message_bytes() / 8) && !flush()) return false;
    jobs.emplace_back(job);
    return true;
  };
  const auto read = read_payloads(arguments, node.max_message_bytes(), take, flush);
  if (flush() && read) return conclude(stored, arguments, {{"pushed", pushed}});
  chord::Error error = stored ? read.error() : stored.error();
  if (pushed > 0) error.message += fmt::format("; jobs before it that are in the queue: {}", pushed);
  return report(error);
}

int run_pop(chord::Node& node, const Arguments& arguments) {
  const std::uint64_t wanted = arguments.all ? UINT64_MAX : arguments.count.value_or(1);
  std::uint64_t popped = 0;
  bool provisional = false;
  PacedOutput output;
  while (popped < wanted) {
    const bool waits = arguments.wait && (popped == 0 || !arguments.all);
    const auto jobs = take_jobs(node, arguments, wanted - popped, waits);
    if (!jobs) return report(jobs.error());
    provisional = provisional || jobs.provisional();
    if (jobs->empty()) break;
    const auto unread = jobs->begin() + print_jobs(jobs, arguments, output);
    if (const auto finished = node.finish({jobs->begin(), unread}, arguments.timeout()); !finished)
      return report(finished.error());
    if (unread != jobs->end()) {
      if (const auto released = node.release({unread, jobs->end()}, arguments.timeout()); !released)
        return report(released.error());
      // Any other failed write is reported on exit.
      if (!reader_has_gone()) return 1;
      __fpurge(stdout);
      std::clearerr(stdout);
      return report(
          {chord::ErrorCode::Failed,
           "the reader of standard output has gone; the jobs that it did not read are still in the queue"});
    }
    popped += jobs->size();
  }
  const bool enough = popped == wanted || (arguments.all && popped > 0);
  if (enough && provisional) warn_provisional(maybe_outdated);
  if (enough) return 0;
  const std::string after = popped > 0 ? fmt::format(" after {} of {} jobs", popped, wanted) : "";
  return report_absence(
      {chord::ErrorCode::NotFound, fmt::format("the queue '{}' is empty{}", arguments.subject, after)},
      provisional);
}

int run_stat(chord::Node& node, const Arguments& arguments) {
  const auto stat = node.queue_stat(arguments.subject, arguments.timeout(), arguments.consistency);
  const auto dead =
      !stat || arguments.subject.ends_with(".dead")
          ? chord::QueueStat()
          : node.queue_stat(arguments.subject + ".dead", arguments.timeout(),
                            stat.provisional() ? chord::Consistency::Stale : arguments.consistency);
  if (!stat) return report(stat.error());
  if (!dead) {
    return report(
        {dead.error().code, fmt::format("cannot count the dead letters in '{}.dead', unless with --stale: {}",
                                        arguments.subject, dead.error().message)});
  }
  const bool provisional = stat.provisional() || dead.provisional();
  Json object{{"queue", arguments.subject},
              {"ready", stat->ready},
              {"leased", stat->leased},
              {"dead", dead->ready + dead->leased},
              {"copies", stat->copies}};
  std::vector<view::Row> rows;
  for (const auto& [name, value] : object.items())
    rows.push_back({name, value.is_string() ? arguments.subject : value.dump()});
  object["provisional"] = provisional;
  if (arguments.json) {
    print_json(object);
  } else {
    print(view::to_table(rows));
  }
  if (provisional) warn_provisional(maybe_outdated);
  return 0;
}

}  // namespace chordd::cli
