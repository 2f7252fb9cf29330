#include <fmt/core.h>

#include <mutex>

#include "cli/commands.hpp"
#include "cli/input.hpp"
#include "cli/output.hpp"
#include "cli/program.hpp"
#include "cli/stop_signals.hpp"

namespace chordd::cli {

using chord::ErrorCode;

namespace {

int ask_topic(chord::Node& node, const Arguments& arguments, std::string_view payload) {
  const auto reply = node.ask(arguments.subject, payload, arguments.send_options());
  if (!reply) return report(reply.error());
  Json object{{"from", reply->from}};
  if (!reply->headers.empty()) object["headers"] = json_of_headers(reply->headers);
  if (arguments.json) {
    print_json(std::move(object), reply->payload);
  } else {
    print_bytes(reply->payload);
  }
  return 0;
}

}  // namespace

int run_request(chord::Node& node, const Arguments& arguments) {
  const auto payload = read_payload(arguments, node.max_message_bytes());
  if (payload && arguments.asked_topic) return ask_topic(node, arguments, *payload);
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
  auto inbox = program ? node.inbox(arguments.source(), arguments.timeout()) : program.error();
  if (!inbox) return report(inbox.error());
  const auto runner = std::make_shared<Runner>(*program);
  // Nobody could be given the reply.
  node.on_closed([weak = std::weak_ptr(runner)](const chord::Error& /*error*/) {
    if (const auto still = weak.lock()) still->stop();
  });
  std::mutex answering;
  const StopSignals signals([&](int signal) {
    runner->stop();
    // The caller is to hear of it first.
    const std::lock_guard lock(answering);
    die_of(signal);
  });
  std::fputs("listening\n", stderr);
  for (std::uint64_t done = 0; done != arguments.count;) {
    const auto message = inbox->receive(arguments.time_limit.value_or(chord::forever));
    if (!message && message.error().code == ErrorCode::TimedOut && done > 0 && !arguments.count) break;
    if (!message) return report(message.error());
    if (message->token == 0 && message->reply_to.empty()) continue;
    ++done;
    const std::lock_guard lock(answering);
    const Runner::Outcome outcome =
        runner->run({message->payload,
                     {"CHORD_FROM=" + message->from, "CHORD_TOPIC=" + message->topic},
                     node.max_message_bytes(),
                     arguments.job_timeout});
    if (outcome.stopped) {
      static_cast<void>(node.refuse(*message, "the command was stopped"));
    } else if (outcome.failure) {
      static_cast<void>(node.refuse(*message, outcome.failure->reason));
      warn(fmt::format("no reply to {}: {}", message->from, outcome.failure->reason));
    } else if (const auto replied = node.reply(*message, outcome.output); !replied) {
      warn(fmt::format("no reply to {}: {}", message->from, replied.error().message));
    }
  }
  // The daemon takes requests in order, so it has the last reply by then.
  return status_of(node.status(arguments.timeout()));
}

}  // namespace chordd::cli
