#include <atomic>
#include <set>

#include "cli/commands.hpp"
#include "cli/input.hpp"
#include "cli/output.hpp"
#include "view/words.hpp"

namespace chordd::cli {
namespace {

/// Reports each failure once, however many messages it strikes.
class Tally {
 public:
  explicit Tally(bool json) : json_(json) {}

  void add(const chord::Receipt& receipt) {
    Json failures = json_ ? Json::array() : Json();
    for (const auto& [recipient, error] : receipt.failures) {
      if (reported_.emplace(recipient, error.code).second) status = std::max(status, report(error));
      if (json_)
        failures.push_back({{"recipient", chord::printable(recipient)},
                            {"code", view::word_for(error.code)},
                            {"error", chord::printable(error.message)}});
    }
    if (json_) print_json({{"reached", receipt.reached}, {"failures", failures}});
    if (!receipt && receipt.reached == 0) hopeless = true;
  }

  int status = 0;
  /// A message reached nobody, so no more are read.
  std::atomic<bool> hopeless = false;

 private:
  bool json_;
  std::set<std::pair<std::string, chord::ErrorCode>> reported_;
};

/// The daemon takes requests in order, so once it answers one it has every message posted before.
chord::Result<void> await_handover(chord::Node& node, const Arguments& arguments) {
  const auto status = node.status(arguments.timeout());
  if (!status) return status.error();
  return status->problem && !status->ready ? *status->problem : chord::Result<void>();
}

}  // namespace

int run_send(chord::Node& node, const Arguments& arguments) {
  const chord::SendOptions options = arguments.send_options();
  // Shared, since its callbacks run until the node is destroyed.
  const auto tally = std::make_shared<Tally>(arguments.json);
  std::function<void(const chord::Receipt&)> done;
  if (!arguments.no_wait) done = [tally](const chord::Receipt& receipt) { tally->add(receipt); };

  chord::Result<void> posted;
  const Take post = [&](std::string_view payload) {
    posted = node.post(arguments.to, payload, options, done);
    return posted && !tally->hopeless;
  };
  const chord::Result<void> read = read_payloads(arguments, node.max_message_bytes(), post);
  const chord::Result<void> flushed = arguments.no_wait ? await_handover(node, arguments) : node.flush();
  for (const chord::Result<void>& result : {posted, read, flushed}) {
    if (!result && (result.error().code != chord::ErrorCode::NoDaemon || tally->status != 3))
      return report(result.error());
  }
  return tally->status;
}

}  // namespace chordd::cli
