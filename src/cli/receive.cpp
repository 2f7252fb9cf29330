#include <fmt/core.h>
#include <unistd.h>

#include <condition_variable>
#include <cstring>
#include <mutex>

#include "cli/commands.hpp"
#include "cli/output.hpp"
#include "cli/reader.hpp"
#include "view/words.hpp"

namespace chordd::cli {
namespace {

/// Counts what the node's thread prints, while the main thread flushes it and watches for the end.
class Printout {
 public:
  explicit Printout(const Arguments& arguments)
      : count_(arguments.count), time_limit_(arguments.time_limit) {}

  template <class Print>
  void add(const Print& print_item) {
    const std::lock_guard lock(mutex_);
    if (ended_ || printed_ == count_) return;
    print_item();
    if (printed_++ == flushed_) changed_.notify_one();
  }

  void fail(const chord::Error& error) {
    const std::lock_guard lock(mutex_);
    error_ = error;
    changed_.notify_one();
  }

  int run(const char* items) {
    using std::chrono::steady_clock;
    const auto deadline = time_limit_ ? steady_clock::now() + *time_limit_ : steady_clock::time_point::max();
    std::fputs("listening\n", stderr);
    const ReaderWatch watch([this] {
      const std::lock_guard lock(mutex_);
      if (!ended_ && printed_ != count_) end_for_lack_of_reader();
    });
    std::unique_lock lock(mutex_);
    while (!ended_) {
      changed_.wait_until(lock, deadline, [this] { return printed_ != flushed_ || error_; });
      flushed_ = printed_;
      ended_ = std::fflush(stdout) != 0 || printed_ == count_ || error_ || steady_clock::now() >= deadline;
    }
    if (printed_ == count_ || std::ferror(stdout) != 0) return 0;  // A failed write is reported on exit.
    if (error_) return report(*error_);
    if (!count_ && printed_ > 0) return 0;
    return report({chord::ErrorCode::TimedOut, fmt::format("timed out after {} {}", printed_, items)});
  }

 private:
  std::optional<std::uint64_t> count_;
  std::optional<std::chrono::milliseconds> time_limit_;
  std::mutex mutex_;
  std::condition_variable changed_;
  std::uint64_t printed_ = 0;
  std::uint64_t flushed_ = 0;
  std::optional<chord::Error> error_;
  bool ended_ = false;
};

std::shared_ptr<Printout> open_printout(chord::Node& node, const Arguments& arguments) {
  auto printout = std::make_shared<Printout>(arguments);
  node.on_closed([printout](const chord::Error& error) { printout->fail(error); });
  return printout;
}

void print_as_json(const chord::Message& message) {
  Json object{{"from", message.from}, {"channel", message.channel}, {"scope", view::word_for(message.scope)}};
  if (message.scope == chord::Scope::Topic) object["topic"] = message.topic;
  if (!message.headers.empty()) object["headers"] = json_of_headers(message.headers);
  if (!message.reply_to.empty()) object["reply_to"] = message.reply_to;
  if (message.reliable) object["reliable"] = true;
  print_json(std::move(object), message.payload);
}

}  // namespace

int run_recv(chord::Node& node, const Arguments& arguments) {
  const auto printout = open_printout(node, arguments);
  const auto show = [json = arguments.json, raw = arguments.raw,
                     terminal = isatty(STDOUT_FILENO) == 1](const chord::Message& message) {
    if (json) return print_as_json(message);
    if (terminal) return print(chord::printable(message.payload) + "\n");
    print(message.payload);
    if (!raw) print("\n");
  };
  const auto listening = node.listen(arguments.source(), [printout, show](const chord::Message& message) {
    printout->add([&] { show(message); });
  });
  return listening ? printout->run("messages") : report(listening.error());
}

int run_events(chord::Node& node, const Arguments& arguments) {
  const auto printout = open_printout(node, arguments);
  const auto watching = node.on_event([printout, json = arguments.json](const chord::Event& event) {
    printout->add([&] {
      if (!json) return print(fmt::format("{} {}\n", view::word_for(event.kind), event.peer.name));
      Json object{{"event", view::word_for(event.kind)}};
      object.update(view::json_of(event.peer));
      print_json(object);
    });
  });
  return watching ? printout->run("events") : report(watching.error());
}

}  // namespace chordd::cli
