#include <poll.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include <csignal>
#include <filesystem>
#include <future>
#include <thread>

#include "chord/node.hpp"
#include "net/sockets.hpp"
#include "node/client/blocking_connection.hpp"
#include "support/matchers.hpp"
#include "support/temporary_directory.hpp"

namespace chordd::test {
namespace {

using namespace std::chrono_literals;

/// A real daemon that can be killed and started again, and a program that reconnects to it.
class Reconnecting : public testing::Test {
 protected:
  void SetUp() override {
    start_daemon();
    for (int tries = 0; !node && tries < 3000; ++tries, std::this_thread::sleep_for(20ms)) {
      if (auto connected = chord::Node::connect(socket)) node.emplace(std::move(*connected));
    }
    ASSERT_TRUE(node && succeeded(node->wait_ready(1min)));
    node->enable_reconnect([this](bool connected) { (connected ? restored : lost).set_value(); });
  }

  void TearDown() override {
    node.reset();
    kill_daemon();
  }

  void start_daemon() {
    std::vector<std::string> words{CHORDD_PATH,
                                   "--name=hub",
                                   "--open",
                                   "--listen=127.0.0.1:0",
                                   "--set=log_level=error",
                                   "--socket=" + socket,
                                   "--state-dir=" + (directory / "state").string()};
    std::vector<char*> pointers;
    pointers.reserve(words.size() + 1);
    for (std::string& word : words) pointers.push_back(word.data());
    pointers.push_back(nullptr);
    ASSERT_EQ(posix_spawn(&daemon, pointers[0], nullptr, nullptr, pointers.data(), environ), 0);
  }

  void kill_daemon() {
    if (daemon == 0) return;
    kill(daemon, SIGKILL);
    waitpid(std::exchange(daemon, 0), nullptr, 0);
  }

  static bool happens(std::promise<void>& promise) {
    return promise.get_future().wait_for(1min) == std::future_status::ready;
  }

  TemporaryDirectory directory;
  const std::string socket = directory / "socket";
  pid_t daemon = 0;
  std::promise<void> lost;
  std::promise<void> restored;
  std::optional<chord::Node> node;
};

TEST_F(Reconnecting, ACallWaitsForTheDaemonAndALeaseOutlastsIt) {
  ASSERT_TRUE(succeeded(node->push("q", {"job"})));
  const auto jobs = node->take("q");
  kill_daemon();
  ASSERT_TRUE(happens(lost));
  EXPECT_TRUE(failed_with(node->status(50ms), chord::ErrorCode::NoDaemon));
  start_daemon();
  EXPECT_TRUE(succeeded(node->finish(*jobs, 1min)));
  const auto stat = node->queue_stat("q");
  EXPECT_EQ(stat->ready + stat->leased, 0U);
}

TEST_F(Reconnecting, WorkGoesOnAndItsVerdictArrives) {
  std::promise<void> begun;
  std::promise<void> may_end;
  std::promise<void> second_done;
  ASSERT_TRUE(succeeded(node->push("q", {"first", "second"})));
  ASSERT_TRUE(succeeded(node->work("q", [&](const chord::Job& job) {
    (job.payload == "first" ? begun : second_done).set_value();
    return job.payload != "first" || happens(may_end);
  })));
  ASSERT_TRUE(happens(begun));
  kill_daemon();
  may_end.set_value();
  start_daemon();
  EXPECT_TRUE(happens(second_done));
  EXPECT_TRUE(happens(restored));
  node.reset();
}

TEST_F(Reconnecting, ADelayedPushIsNotGivenToADaemonThatHasComeBackAsTheFirstRelease) {
  kill_daemon();
  ASSERT_TRUE(happens(lost));
  auto pushed = std::async(std::launch::async, [&] { return node->push("q", {"later"}, {.delay = 1h}); });
  ASSERT_EQ(pushed.wait_for(200ms), std::future_status::timeout);

  std::filesystem::remove(socket);
  const Result<Descriptor> listener = listen_unix(socket);
  ASSERT_NE(wait_for_socket(*listener, POLLIN, deadline_after(1min)), 0);
  const Descriptor old(accept(listener->get(), nullptr, nullptr));
  std::string bytes(4096, '\0');
  bytes.resize(static_cast<std::size_t>(recv(old.get(), bytes.data(), bytes.size(), 0)));
  api::Request hello;
  ASSERT_TRUE(FrameReader(bytes.size()).feed(bytes, [&](std::string_view header, const Payload&) {
    return parse(hello, header);
  }));
  ASSERT_TRUE(hello.has_hello());
  api::Response answer;
  answer.set_id(hello.id());
  answer.mutable_hello()->set_version(1);
  bytes.clear();
  append_frame(bytes, answer.SerializeAsString(), {});
  ASSERT_GT(send(old.get(), bytes.data(), bytes.size(), 0), 0);

  EXPECT_FALSE(pushed.get());
  EXPECT_EQ(recv(old.get(), bytes.data(), bytes.size(), MSG_DONTWAIT), -1) << "the push was sent";
  node.reset();
}

TEST_F(Reconnecting, ANodeThatIsWaitingForItsDaemonCanBeDestroyed) {
  kill_daemon();
  EXPECT_TRUE(happens(lost));
}

}  // namespace
}  // namespace chordd::test
