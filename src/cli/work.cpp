// The commands that run a program for what comes, and the request that one of them answers.

#include <fmt/core.h>

#include <thread>

#include "cli/commands.hpp"
#include "cli/input.hpp"
#include "cli/output.hpp"
#include "cli/program.hpp"
#include "cli/reader.hpp"

namespace chordd::cli {
namespace {

using namespace std::chrono_literals;
using chord::ErrorCode;

/// A push that is tried anew may arrive twice, so each try is given long.
constexpr auto patience = 5min;
constexpr auto pause_per_failure = 50ms;

bool is_final(const chord::Error& error) {
  return error.code == ErrorCode::NoDaemon || error.code == ErrorCode::InvalidArgument;
}

/// A worker outlasts whatever is wrong with the network, and says each thing once.
template <class Call>
auto persist(const Call& call) {
  for (std::string said;; std::this_thread::sleep_for(1s)) {
    auto result = call();
    if (result || is_final(result.error())) return result;
    if (said != result.error().message) {
      said = result.error().message;
      report({ErrorCode::Failed, said + "; will keep trying"});
    }
  }
}

/// Whether the command succeeded. Fails only if the work cannot go on.
chord::Result<bool> perform(chord::Node& node, const Program& program, const chord::Job& job,
                            const Arguments& arguments) {
  const auto output =
      program.run(job.payload, fmt::format("CHORD_TRY={}", job.tries),
                  arguments.results.empty() ? std::nullopt : std::optional(node.max_message_bytes()));
  if (!output)
    report({ErrorCode::Failed, fmt::format("a job failed at try {}: {}", job.tries, output.error().message)});
  if (output && !arguments.results.empty()) {
    const auto pushed =
        persist([&] { return node.push(arguments.results, {*output}, {.timeout = patience}); });
    if (!pushed) return pushed.error();
  }
  auto settled = output ? node.finish({job}, patience) : node.fail({job}, patience);
  if (!settled && is_final(settled.error())) return settled.error();
  if (!settled) report({ErrorCode::Failed, settled.error().message + "; the job will be handed out again"});
  return static_cast<bool>(output);
}

chord::Result<std::vector<chord::Job>> await_job(chord::Node& node, const Arguments& arguments) {
  // Without --results, the commands write where this one does.
  std::optional<ReaderWatch> watch;
  if (arguments.results.empty()) watch.emplace();
  if (arguments.time_limit) return node.take(arguments.subject, {*arguments.time_limit});
  return persist([&] { return node.take(arguments.subject, {chord::forever}); });
}

}  // namespace

int run_work(chord::Node& node, const Arguments& arguments) {
  const auto program = Program::find(arguments.program);
  if (!program) return report(program.error());
  if (arguments.results == arguments.subject)
    return report({ErrorCode::InvalidArgument, "--results must name another queue"});
  // Pushing nothing checks a name.
  for (const std::string& queue :
       {arguments.subject, arguments.results.empty() ? arguments.subject : arguments.results}) {
    if (const auto checked = node.push(queue, {}); !checked) return report(checked.error());
  }
  std::fputs("listening\n", stderr);
  int failed_in_a_row = 0;
  for (std::uint64_t done = 0; done != arguments.count; ++done) {
    // A worker that is broken would otherwise use up every job's tries before the sound ones got any.
    std::this_thread::sleep_for(std::min(failed_in_a_row, 20) * pause_per_failure);
    const auto jobs = await_job(node, arguments);
    if (!jobs) return report(jobs.error());
    if (jobs->empty())
      return arguments.count ? report({ErrorCode::TimedOut,
                                       fmt::format("timed out after {} of {} jobs", done, *arguments.count)})
                             : 0;
    const auto performed = perform(node, *program, jobs->front(), arguments);
    if (!performed) return report(performed.error());
    failed_in_a_row = *performed ? 0 : failed_in_a_row + 1;
  }
  return 0;
}

int run_request(chord::Node& node, const Arguments& arguments) {
  const auto payload = read_payload(arguments, node.max_message_bytes());
  const auto reply =
      payload ? node.request(arguments.subject, *payload, {arguments.channel, arguments.timeout()}) : payload;
  if (!reply && reply.error().code == ErrorCode::NoListener)
    return report({ErrorCode::NoListener,
                   fmt::format("nobody is listening on that channel at '{}'; run 'chordctl reply' there",
                               arguments.subject)});
  if (!reply) return report(reply.error());
  if (arguments.json) {
    print_json(Json::object(), *reply);
  } else {
    print_bytes(*reply);
  }
  return 0;
}

int run_reply(chord::Node& node, const Arguments& arguments) {
  const auto program = Program::find(arguments.program);
  auto inbox = program ? node.inbox(arguments.channel, arguments.timeout()) : program.error();
  if (!inbox) return report(inbox.error());
  std::fputs("listening\n", stderr);
  for (std::uint64_t done = 0; done != arguments.count;) {
    const auto message = inbox->receive(arguments.time_limit.value_or(chord::forever));
    if (!message) return report(message.error());
    if (message->token == 0) continue;
    ++done;
    const auto output =
        program->run(message->payload, "CHORD_FROM=" + message->from, node.max_message_bytes());
    const auto replied = output ? node.reply(*message, *output) : output.error();
    if (!replied)
      report({ErrorCode::Failed, fmt::format("no reply to {}: {}", message->from, replied.error().message)});
  }
  // The daemon takes requests in order, so it has the last reply by then.
  return status_of(node.status(arguments.timeout()));
}

}  // namespace chordd::cli
