// The part of Client that outlasts a restart of the daemon.

#include <fcntl.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "core/gather.hpp"
#include "core/limits.hpp"
#include "node/client/client.hpp"

namespace chordd {

void Client::enable_reconnect(Reconnection reconnection) {
  auto shared = std::make_shared<const Reconnection>(std::move(reconnection));
  const Lock lock(mutex_);
  reconnection_.swap(shared);
}

bool Client::would_wait_for_daemon() {
  const Lock lock(mutex_);
  return reconnects() && !in_callback();
}

Result<void> Client::await_open(Lock& lock, Timeout timeout) {
  if (!closed() && !awaits_hello_) return {};
  const std::uint32_t version = api_version_;
  if (!in_callback()) {
    changed_.wait_for(lock, clamp_timeout(timeout),
                      [this] { return (!closed() && !awaits_hello_) || !reconnects(); });
  }
  if (closed()) return *close_reason_;
  if (awaits_hello_) return daemon_gone();
  // The caller has checked what it asks for against the daemon that has gone.
  if (api_version_ < version)
    return Error{ErrorCode::NoDaemon, "the daemon has come back as an earlier release"};
  return {};
}

void Client::announce(Lock& lock, bool connected) {
  auto reconnection = reconnection_;
  lock.unlock();
  if (!muted_) reconnection->on_change(connected);
  reconnection.reset();
  lock.lock();
}

/// False if the client is being destroyed.
bool Client::reconnect(Lock& lock) {
  lock.unlock();
  if (writing_thread_.joinable()) writing_thread_.join();
  lock.lock();
  announce(lock, false);
  while (!changed_.wait_for(lock, redial_pause, [this] { return muted_.load(); })) {
    // A thread that was waiting for an answer may not have let go of the old socket yet.
    if (reader_ != Reader::ReadingThread) continue;
    const auto dial = reconnection_->dial;
    lock.unlock();
    const Result<Descriptor> socket = dial();
    lock.lock();
    if (!muted_ && socket && reopen(*socket)) return true;
  }
  return false;
}

bool Client::reopen(const Descriptor& socket) {
  // Closing the old socket would not end its watch if a child process still had it.
  epoll_ctl(epoll_.get(), EPOLL_CTL_DEL, socket_.get(), nullptr);
  // The number stays, since other threads read it without the lock.
  if (dup3(socket.get(), socket_.get(), O_CLOEXEC) < 0) return false;
  frame_reader_ = FrameReader(limits::frame);
  outgoing_.clear();
  unreported_ = 0;
  writer_ = Writer::Callers;
  try {
    begin_session();
  } catch (const std::system_error&) {
    return false;  // Threads have run out for now.
  }
  state_ = State::Open;
  close_reason_.reset();
  std::vector<api::Request> requests = reconnection_->restoring();
  const auto on_answer = after_all(requests.size() + 1, [this] {
    Lock lock(mutex_);
    if (!closed()) announce(lock, true);
  });
  // It may be of another release, or have other limits. This goes first, so that its answer is there before
  // any handler runs.
  open_.set_daemon(0, 0);
  awaits_hello_ = true;
  api::Request hello;
  hello.mutable_hello();
  begun_[submit(hello, chord::forever, {})] = [this, on_answer](const Result<Answer>& answer) {
    if (answer) set_daemon(answer->response.hello());
    on_answer(answer);
  };
  for (api::Request& request : requests) begun_[submit(request, chord::forever, {})] = on_answer;
  write_or_hand_over();
  changed_.notify_all();
  return true;
}

}  // namespace chordd
