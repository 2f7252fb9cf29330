#include <langinfo.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include <array>
#include <clocale>
#include <csignal>
#include <cstdio>

#include "chat/arguments.hpp"
#include "chat/front.hpp"

namespace chordd::chat {
namespace {

/// Piped input waits while so many lines are yet to be sent.
constexpr std::size_t max_backlog = 1000;

int report(const chord::Error& error) {
  std::fprintf(stderr, "chord-chat: %s\n", chord::printable(error.message).c_str());
  return error.code == chord::ErrorCode::NoDaemon          ? 3
         : error.code == chord::ErrorCode::InvalidArgument ? 2
                                                           : 1;
}

/// Before any thread starts, so that none of them takes the signals.
int divert_signals() {
  std::signal(SIGPIPE, SIG_IGN);
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : {SIGINT, SIGTERM, SIGHUP, SIGWINCH}) sigaddset(&signals, signal);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  return signalfd(-1, &signals, SFD_CLOEXEC);
}

void converse(Room& room, Front& front, int signals, int changes) {
  for (bool reading = true; !room.state().over; front.draw()) {
    const int input = reading && room.backlog() < max_backlog ? STDIN_FILENO : -1;
    std::array<pollfd, 3> ready{{{input, POLLIN}, {signals, POLLIN}, {changes, POLLIN}}};
    poll(ready.data(), ready.size(), -1);
    const bool hung_up = (ready[0].revents & POLLERR) != 0;
    if (ready[0].revents != 0 && (!front.read() || hung_up)) {
      reading = false;
      room.enter("/quit");
    }
    signalfd_siginfo signal{};
    if (ready[1].revents != 0 && read(signals, &signal, sizeof(signal)) > 0) {
      if (signal.ssi_signo == SIGWINCH) {
        front.resize();
      } else {
        room.interrupt();
      }
    }
    eventfd_t count = 0;
    if (ready[2].revents != 0) eventfd_read(changes, &count);
  }
  front.draw();
}

int run(int argc, const char* const* argv) {
  std::setlocale(LC_CTYPE, "");
  if (nl_langinfo(CODESET) != std::string("UTF-8")) std::setlocale(LC_CTYPE, "C.UTF-8");
  const int signals = divert_signals();
  const int changes = eventfd(0, EFD_CLOEXEC);
  if (signals < 0 || changes < 0) return report({chord::ErrorCode::Failed, "no file descriptors are left"});
  auto node = open_node(argc, argv);
  if (!node) return report(node.error());
  if (!*node) return 0;
  Room room(std::move(**node), [changes] { eventfd_write(changes, 1); });
  auto front = make_full_screen(room);
  if (!front) front = make_plain_front(room);
  converse(room, *front, signals, changes);
  front.reset();
  // Leaving may wait for the network, which a second signal cuts short.
  sigset_t none;
  sigemptyset(&none);
  pthread_sigmask(SIG_SETMASK, &none, nullptr);
  const Room::State state = room.state();
  if (*state.over == 3) return report({chord::ErrorCode::NoDaemon, "the daemon has gone"});
  if (*state.over != 0)
    return report({chord::ErrorCode::Failed, "never got into the chat: " + state.connection});
  // One who types has been told of each such line, but a script has only the status to go by.
  if (state.unfinished == 0 || isatty(STDIN_FILENO) == 1) return 0;
  return report({chord::ErrorCode::Failed,
                 "lines that were not delivered or carried out: " + std::to_string(state.unfinished)});
}

}  // namespace
}  // namespace chordd::chat

int main(int argc, char** argv) {
  try {
    return chordd::chat::run(argc, argv);
  } catch (const std::exception& error) {
    return chordd::chat::report({chord::ErrorCode::Failed, error.what()});
  }
}
