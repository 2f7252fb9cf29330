#include <fmt/core.h>
#include <openssl/evp.h>
#include <unistd.h>

#include <condition_variable>
#include <cstring>
#include <mutex>

#include "cli/commands.hpp"
#include "cli/output.hpp"
#include "view/words.hpp"

namespace chordd::cli {
namespace {

/// Counts what the node's thread prints, while the main thread flushes it and watches for the end.
class Stream {
 public:
  explicit Stream(const Arguments& arguments) : count_(arguments.count), time_limit_(arguments.time_limit) {}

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

std::shared_ptr<Stream> open_stream(chord::Node& node, const Arguments& arguments) {
  auto stream = std::make_shared<Stream>(arguments);
  node.on_closed([stream](const chord::Error& error) { stream->fail(error); });
  return stream;
}

std::string base64(const std::string& bytes) {
  std::string text(4 * ((bytes.size() + 2) / 3) + 1, '\0');
  EVP_EncodeBlock(reinterpret_cast<unsigned char*>(text.data()),
                  reinterpret_cast<const unsigned char*>(bytes.data()), static_cast<int>(bytes.size()));
  text.pop_back();
  return text;
}

void print_as_json(const chord::Message& message) {
  Json object{{"from", message.from},
              {"channel", message.channel},
              {"scope", view::word_for(message.scope)},
              {"text", message.payload}};
  try {
    print_json(object);
  } catch (const Json::type_error&) {  // It is not UTF-8.
    object.erase("text");
    object["base64"] = base64(message.payload);
    print_json(object);
  }
}

}  // namespace

int run_recv(chord::Node& node, const Arguments& arguments) {
  const auto stream = open_stream(node, arguments);
  const auto show = [json = arguments.json, raw = arguments.raw,
                     terminal = isatty(STDOUT_FILENO) == 1](const chord::Message& message) {
    if (json) return print_as_json(message);
    if (terminal) return print(chord::printable(message.payload) + "\n");
    print(message.payload);
    if (!raw) print("\n");
  };
  const auto listening = node.listen(arguments.channel, [stream, show](const chord::Message& message) {
    stream->add([&] { show(message); });
  });
  return listening ? stream->run("messages") : report(listening.error());
}

int run_events(chord::Node& node, const Arguments& arguments) {
  const auto stream = open_stream(node, arguments);
  const auto watching = node.on_event([stream, json = arguments.json](const chord::Event& event) {
    stream->add([&] {
      if (!json) return print(fmt::format("{} {}\n", view::word_for(event.kind), event.peer.name));
      Json object{{"event", view::word_for(event.kind)}};
      object.update(json_of(event.peer));
      print_json(object);
    });
  });
  return watching ? stream->run("events") : report(watching.error());
}

}  // namespace chordd::cli
