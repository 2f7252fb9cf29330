#include <fmt/core.h>

#include <atomic>
#include <thread>

#include "cli/commands.hpp"
#include "cli/output.hpp"
#include "view/table.hpp"
#include "view/words.hpp"

namespace chordd::cli {
namespace {

constexpr std::size_t pings_at_once = 32;

using Answer = chord::Result<chord::Pong>;

std::vector<Answer> ask_all(chord::Node& node, const std::vector<chord::Member>& members,
                            chord::Node::Timeout timeout) {
  std::vector<Answer> answers(members.size(), chord::Error());
  std::atomic<std::size_t> next = 0;
  std::vector<std::jthread> askers(std::min(pings_at_once, members.size()));
  for (std::jthread& asker : askers) {
    asker = std::jthread([&] {
      for (std::size_t i = next++; i < members.size(); i = next++)
        answers[i] = node.ping(members[i].peer.name, timeout);
    });
  }
  askers.clear();
  return answers;
}

Json json_of(const chord::Member& member, const std::string& super_peer, const Answer& answer) {
  return {{"name", member.peer.name},
          {"role", view::word_for(answer ? answer->role : member.role)},
          {"super_peer", view::or_null(super_peer)},
          {"version", answer ? Json(answer->version) : Json()},
          {"reachable", answer && answer->reachable ? Json(*answer->reachable) : Json()},
          {"rtt_ms", answer ? Json(view::milliseconds(answer->rtt)) : Json()},
          {"error", answer ? Json() : Json(answer.error().message)}};
}

view::Row row_of(const chord::Member& member, const std::string& super_peer, const Answer& answer) {
  if (!answer)
    return {member.peer.name, std::string(view::word_for(member.role)), super_peer, "", "", "no answer"};
  return {member.peer.name,
          std::string(view::word_for(answer->role)),
          super_peer,
          answer->version,
          !answer->reachable   ? "unknown"
          : *answer->reachable ? "yes"
                               : "no",
          view::milliseconds_text(answer->rtt)};
}

}  // namespace

int run_survey(chord::Node& node, const Arguments& arguments) {
  const auto members = node.members(arguments.timeout());
  if (!members) return report(members.error());
  const std::vector<Answer> answers = ask_all(node, *members, arguments.timeout());
  std::vector<view::Row> rows{{"NAME", "ROLE", "SUPER PEER", "VERSION", "REACHABLE", "RTT"}};
  std::string last_super_peer;
  std::size_t answered = 0;
  std::chrono::microseconds total{};
  for (std::size_t i = 0; i < answers.size(); ++i) {
    const chord::Member& member = (*members)[i];
    if (member.role == chord::Role::Super) last_super_peer = member.peer.name;
    const std::string super_peer = member.role == chord::Role::Super ? "" : last_super_peer;
    if (arguments.json) {
      print_json(json_of(member, super_peer, answers[i]));
    } else {
      rows.push_back(row_of(member, super_peer, answers[i]));
    }
    if (!answers[i]) continue;
    ++answered;
    total += answers[i]->rtt;
  }
  if (!arguments.json) {
    print(view::to_table(rows));
    print(fmt::format(
        "\n{} of {} peers answered: connectivity {:.1f}%, mean round trip {}\n", answered, answers.size(),
        100 * static_cast<double>(answered) / static_cast<double>(std::max<std::size_t>(answers.size(), 1)),
        view::milliseconds_text(total / std::max<std::size_t>(answered, 1))));
  }
  if (answered == answers.size()) return 0;
  return report({chord::ErrorCode::Unreachable,
                 fmt::format("{} of {} peers did not answer", answers.size() - answered, answers.size())});
}

}  // namespace chordd::cli
