#include "cli/stop_signals.hpp"

#include <semaphore.h>

#include <array>
#include <atomic>
#include <csignal>
#include <cstdlib>

namespace chordd::cli {
namespace {

constexpr std::array stopping_signals{SIGTERM, SIGINT, SIGHUP};
sem_t signal_posted;
std::atomic<int> signal_received = 0;

void handle_all_with(void (*handler)(int)) {
  for (const int signal : stopping_signals) {
    struct sigaction before{};
    sigaction(signal, nullptr, &before);
    if (before.sa_handler != SIG_IGN) std::signal(signal, handler);
  }
}

void note_signal(int signal) {
  signal_received = signal;
  sem_post(&signal_posted);
}

}  // namespace

StopSignals::StopSignals(std::function<void(int signal)> on_signal) {
  sem_init(&signal_posted, 0, 0);
  thread_ = std::thread([on_signal = std::move(on_signal)] {
    while (sem_wait(&signal_posted) != 0) continue;
    if (signal_received == 0) return;
    on_signal(signal_received);
    // `timeout` signals its command and then the whole group, which is not meant as a second signal.
    std::this_thread::sleep_for(std::chrono::milliseconds(100));
    handle_all_with(SIG_DFL);
  });
  handle_all_with(note_signal);
}

StopSignals::~StopSignals() {
  handle_all_with(SIG_DFL);
  sem_post(&signal_posted);
  thread_.join();
}

bool StopSignals::any_received() {
  return signal_received != 0;
}

void die_of(int signal) {
  std::signal(signal, SIG_DFL);
  std::raise(signal);
  std::_Exit(128 + signal);
}

}  // namespace chordd::cli
