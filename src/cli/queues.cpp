// The commands of the queues that run no program.

#include <fmt/core.h>
#include <stdio_ext.h>
#include <unistd.h>

#include "cli/commands.hpp"
#include "cli/input.hpp"
#include "cli/reader.hpp"
#include "cli/stored.hpp"
#include "view/jobs.hpp"
#include "view/words.hpp"

namespace chordd::cli {
namespace {

constexpr std::size_t jobs_at_once = 1000;
constexpr std::size_t payload_shown = 200;

void print_job(const chord::Job& job, bool provisional, const Arguments& arguments) {
  if (arguments.json) {
    return print_json({{"id", view::job_id_text(job.id)}, {"tries", job.tries}, {"provisional", provisional}},
                      job.payload);
  }
  print_bytes(job.payload);
  if (!arguments.raw && !job.payload.ends_with('\n') && isatty(STDOUT_FILENO) != 1) print("\n");
}

/// Returns how many of the jobs have reached the reader.
std::ptrdiff_t print_jobs(const chord::Result<std::vector<chord::Job>>& jobs, const Arguments& arguments,
                          PacedOutput& output) {
  const auto unread = std::ranges::find_if_not(*jobs, [&](const chord::Job& job) {
    // In JSON a byte may take six.
    output.make_room(arguments.json ? 6 * job.payload.size() + 200 : job.payload.size() + 1);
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

void print_queued(const chord::QueuedJob& job, const Arguments& arguments) {
  const std::string id = view::job_id_text(job.id);
  if (arguments.json) {
    return print_json({{"id", id},
                       {"state", view::word_for(job.state)},
                       {"tries", job.tries},
                       {"priority", job.priority},
                       {"delay_ms", job.delay.count()},
                       {"last_failure", job.last_failure ? view::json_of(*job.last_failure) : Json()}},
                      job.payload);
  }
  std::string state(view::word_for(job.state));
  if (job.state == chord::JobState::Delayed) state += " for " + view::duration_text(job.delay);
  if (job.tries > 0) state += ", " + view::counted(job.tries, "try", "tries");
  if (job.priority != 0) state += fmt::format(", priority {}", job.priority);
  print(fmt::format("{}  {}  {}{}\n", id, state, chord::printable(job.payload.substr(0, payload_shown)),
                    job.payload.size() > payload_shown ? "..." : ""));
  if (job.last_failure) print("  last failure: " + view::describe(*job.last_failure) + "\n");
}

int conclude_with_count(const chord::Result<std::uint64_t>& jobs, const char* what,
                        const Arguments& arguments) {
  if (!jobs) return report(jobs.error());
  if (arguments.json) {
    print_json({{what, *jobs}, {"provisional", jobs.provisional()}});
  } else {
    print(fmt::format("{} {}\n", what, view::counted(*jobs, "job")));
  }
  if (jobs.provisional()) warn_provisional(maybe_outdated);
  return 0;
}

}  // namespace

int run_push(chord::Node& node, const Arguments& arguments) {
  std::vector<std::string> jobs;
  std::size_t pushed = 0;
  chord::Result<chord::Stored> stored = chord::Stored();
  const auto flush = [&] {
    if (jobs.empty() || !stored) return static_cast<bool>(stored);
    const bool provisional = stored.provisional();
    stored = node.push(
        arguments.subject, jobs,
        {arguments.tries, arguments.timeout(), arguments.consistency, arguments.delay, arguments.priority});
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
              {"dead", dead->ready + dead->leased + dead->delayed},
              {"copies", stat->copies}};
  // Scripts that push no such job see the table that release 0.1 printed.
  if (stat->delayed > 0 || arguments.json) object["delayed"] = stat->delayed;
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

int run_queue_ls(chord::Node& node, const Arguments& arguments) {
  const auto queues = node.queues(arguments.timeout(), arguments.consistency);
  if (!queues) return report(queues.error());
  std::vector<view::Row> rows{view::queue_heading()};
  for (std::string& cell : rows.front()) std::ranges::transform(cell, cell.begin(), ::toupper);
  for (const view::QueueSummary& queue : view::summarise(*queues)) {
    Json object = view::json_of(queue);
    object["provisional"] = queues.provisional();
    if (arguments.json) print_json(object);
    rows.push_back(view::row_of(queue));
  }
  if (!arguments.json) print(view::to_table(rows));
  if (queues.provisional()) warn_provisional(maybe_outdated);
  return 0;
}

int run_peek(chord::Node& node, const Arguments& arguments) {
  std::uint64_t shown = 0;
  const auto show = [&](const chord::QueuedJob& job) {
    print_queued(job, arguments);
    return ++shown != arguments.count && std::ferror(stdout) == 0;
  };
  const auto peeked = node.peek(arguments.subject, show, arguments.timeout(), arguments.consistency);
  if (peeked && peeked.provisional()) warn_provisional(maybe_outdated);
  return status_of(peeked);
}

int run_retry(chord::Node& node, const Arguments& arguments) {
  return conclude_with_count(node.retry(arguments.subject, {arguments.tries, arguments.timeout()}), "retried",
                             arguments);
}

int run_purge(chord::Node& node, const Arguments& arguments) {
  if (arguments.batch.empty())
    return conclude_with_count(node.purge(arguments.subject, arguments.timeout()), "purged", arguments);
  auto batch = node.open_batch(arguments.subject, {.name = arguments.batch, .timeout = arguments.timeout()});
  return conclude_with_count(batch ? batch->withdraw() : batch.error(), "purged", arguments);
}

}  // namespace chordd::cli
