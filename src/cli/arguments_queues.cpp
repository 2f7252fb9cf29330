#include "cli/commands.hpp"
#include "cli/options.hpp"
#include "cli/processes.hpp"

namespace chordd::cli {
namespace {

constexpr unsigned most_slots = 1024;

void add_tries(CLI::App& command, Arguments& arguments) {
  add_value(command, "--tries", "N", "After so many a job moves to QUEUE.dead. Default: queue.tries",
            [&](const std::string& text) {
              arguments.tries =
                  static_cast<unsigned>(std::min<std::uint64_t>(parse_count("--tries", text), INT32_MAX));
            });
}

void add_priority(CLI::App& command, Arguments& arguments) {
  add_value(command, "--priority", "N", "Jobs with a higher one go first. Default: 0",
            [&](const std::string& text) {
              const auto [end, error] =
                  std::from_chars(text.data(), text.data() + text.size(), arguments.priority);
              if (error != std::errc() || *end != '\0')
                throw CLI::ValidationError("--priority",
                                           "'" + text + "' is not a whole number of up to nine digits");
            });
}

void add_batch(CLI::App& command, const char* help, Arguments& arguments) {
  add_value(command, "--batch", "NAME", help, [&](const std::string& text) {
    // As from a shell variable that is not set.
    if (text.empty()) throw CLI::ValidationError("--batch", "the name is empty");
    arguments.batch = text;
  });
}

void add_work(CLI::App& queue, Arguments& arguments) {
  CLI::App& work =
      add_command(queue, "work", run_work, "Run a command for each job, with the job on its standard input",
                  "QUEUE", arguments);
  work.add_option("--results", arguments.results, "Push the command's output to this queue")
      ->type_name("QUEUE");
  add_value(work, "-j,--jobs", "N|auto", "Jobs at once; auto is one for each core. Default: 1",
            [&](const std::string& text) {
              const std::uint64_t slots =
                  text == "auto" ? std::min(usable_cores(), most_slots)
                                 : parse_number("--jobs", text, 10, "auto, or a whole number above 0");
              if (slots > most_slots)
                throw CLI::ValidationError("--jobs", "a worker runs at most 1024 jobs at once");
              arguments.slots = static_cast<unsigned>(slots);
            });
  add_value(work, "--max-load", "X", "Take no job while the load average is above this",
            [&](const std::string& text) {
              double load = 0;
              const auto [end, error] = std::from_chars(text.data(), text.data() + text.size(), load);
              if (error != std::errc() || *end != '\0' || !(load >= 0))
                throw CLI::ValidationError("--max-load",
                                           "'" + text + "' is not a load average, like 2 or 0.5");
              arguments.max_load = load;
            });
  add_program(work, arguments);
}

void add_map(CLI::App& app, Arguments& arguments) {
  CLI::App& map = add_command(
      app, "map", run_map, "Make a job of each input line, and print the jobs' outputs", "QUEUE", arguments);
  map.add_flag("--unordered", arguments.unordered,
               "Print each output when it is ready, not in the input's order");
  add_batch(map, "The jobs go on if this is interrupted, and the same command collects them", arguments);
  map.add_flag("--raw", arguments.raw, "Print the exact bytes, with no line break after them");
  add_tries(map, arguments);
  add_priority(map, arguments);
  add_reconnect(map, arguments);
}

}  // namespace

void add_queue_commands(CLI::App& app, Arguments& arguments) {
  CLI::App& queue =
      *app.add_subcommand("queue", "Queues of jobs: push, pop, work, stat, ls, peek, retry, purge")
           ->require_subcommand(1);
  CLI::App& push = add_command(queue, "push", run_push, "Append a job", "QUEUE", arguments);
  add_text(push, arguments);
  push.add_flag("--lines", arguments.lines, "Each line of standard input is one job");
  add_tries(push, arguments);
  add_value(push, "--delay", "DURATION", "It is not handed out before this has passed",
            [&](const std::string& text) { arguments.delay = parse_duration("--delay", text); });
  add_priority(push, arguments);
  add_strict(push, arguments);

  CLI::App& pop = add_command(queue, "pop", run_pop, "Print the next job, and remove it", "QUEUE", arguments);
  auto* all = pop.add_flag("--all", arguments.all, "All jobs, one a line");
  pop.add_flag("--wait", arguments.wait, "Wait for jobs, for ever or for --timeout");
  pop.add_flag("--raw", arguments.raw, "Print the exact bytes, with no line break after them");
  add_count(pop, arguments);
  add_reconnect(pop, arguments);
  all->excludes("--count");

  add_work(queue, arguments);
  add_read_flags(add_command(queue, "stat", run_stat, "Count the jobs", "QUEUE", arguments), arguments);
  add_read_flags(
      add_command(queue, "ls", run_queue_ls, "List the queues, with their jobs and workers", arguments),
      arguments);
  CLI::App& peek =
      add_command(queue, "peek", run_peek, "List the jobs and their last failures, without leasing them",
                  "QUEUE", arguments);
  add_count(peek, arguments);
  add_read_flags(peek, arguments);
  add_tries(
      add_command(queue, "retry", run_retry, "Move the dead letters back into the queue", "QUEUE", arguments),
      arguments);
  add_batch(add_command(queue, "purge", run_purge,
                        "Remove all jobs; the dead letters are the queue QUEUE.dead", "QUEUE", arguments),
            "Only the jobs and results of this batch", arguments);
  add_map(app, arguments);
}

}  // namespace chordd::cli
