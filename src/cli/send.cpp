#include <unistd.h>

#include <atomic>
#include <cstring>
#include <set>

#include "cli/commands.hpp"
#include "cli/output.hpp"
#include "view/words.hpp"

namespace chordd::cli {
namespace {

using Take = std::function<bool(std::string_view)>;

/// Hands over standard input whole, or line by line, until `take` returns false. Of a message that is too
/// large it reads only enough to show that.
chord::Result<void> read_input(bool lines, std::size_t largest, const Take& take) {
  std::string pending;
  std::vector<char> block(std::size_t{64} * 1024);
  while (pending.size() <= largest) {
    const ssize_t size = read(STDIN_FILENO, block.data(), block.size());
    if (size == 0) break;
    if (size < 0 && errno == EINTR) continue;
    if (size < 0) {
      return chord::Error{chord::ErrorCode::Failed,
                          std::string("cannot read standard input: ") + std::strerror(errno)};
    }
    std::size_t searched = pending.size();
    pending.append(block.data(), static_cast<std::size_t>(size));
    std::size_t start = 0;
    for (std::size_t end = 0; lines && (end = pending.find('\n', searched)) != std::string::npos;) {
      if (!take(std::string_view(pending).substr(start, end - start))) return {};
      searched = start = end + 1;
    }
    pending.erase(0, start);
  }
  if (!lines || !pending.empty()) take(pending);
  return {};
}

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
  return status->problem ? *status->problem : chord::Result<void>();
}

}  // namespace

int run_send(chord::Node& node, const Arguments& arguments) {
  const chord::SendOptions options{arguments.channel, arguments.timeout()};
  // Shared, since its callbacks run until the node is destroyed.
  const auto tally = std::make_shared<Tally>(arguments.json);
  std::function<void(const chord::Receipt&)> done;
  if (!arguments.no_wait) done = [tally](const chord::Receipt& receipt) { tally->add(receipt); };

  chord::Result<void> posted;
  const Take post = [&](std::string_view payload) {
    posted = node.post(arguments.to, payload, options, done);
    return posted && !tally->hopeless;
  };
  chord::Result<void> read;
  if (arguments.text) {
    post(*arguments.text);
  } else {
    read = read_input(arguments.lines, node.max_message_bytes(), post);
  }
  const chord::Result<void> flushed = arguments.no_wait ? await_handover(node, arguments) : node.flush();
  for (const chord::Result<void>& result : {posted, read, flushed}) {
    if (!result && (result.error().code != chord::ErrorCode::NoDaemon || tally->status != 3))
      return report(result.error());
  }
  return tally->status;
}

}  // namespace chordd::cli
