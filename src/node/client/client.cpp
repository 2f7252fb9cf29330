#include "node/client/client.hpp"

#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include <algorithm>

#include "core/destination.hpp"
#include "core/invariant.hpp"
#include "core/limits.hpp"

namespace chordd {
namespace {

using std::chrono::steady_clock;

constexpr std::size_t read_size = 128 * limits::kib;
/// Posts closer together than this are a burst, which is worth bundling.
constexpr auto burst_gap = 20us;
/// With so many batches of a burst unanswered, the next ones are given a moment to fill.
constexpr std::size_t batches_before_lingering = 8;
constexpr auto linger = 500us;
/// A lone caller reads its answer itself if that comes so soon, which saves waking the reading thread.
constexpr auto prompt_answer = 2ms;
/// Waking an idle core takes longer than a hop. So while answers come quickly, it polls before it sleeps.
constexpr auto max_poll = 500us;

Descriptor made(int descriptor) {
  if (descriptor < 0)
    throw std::system_error(errno, std::generic_category(), "cannot watch the daemon's socket");
  return Descriptor(descriptor);
}

void watch(const Descriptor& epoll, int operation, const Descriptor& watched, std::uint32_t events) {
  epoll_event event{events, {.fd = watched.get()}};
  if (epoll_ctl(epoll.get(), operation, watched.get(), &event) != 0)
    throw std::system_error(errno, std::generic_category(), "cannot watch the daemon's socket");
}

/// Without sleeping. False if nothing has come in that time.
bool poll_for_input(const Descriptor& socket, Deadline until) {
  for (; steady_clock::now() < until; std::this_thread::yield()) {
    if (wait_for_socket(socket, POLLIN, {}) != 0) return true;
  }
  return false;
}

bool must_wait() {
  return errno == EAGAIN || errno == EINTR;
}

}  // namespace

api::Request send_request(const chord::Destination& to, const chord::SendOptions& options) {
  api::Request request;
  *request.mutable_send() = to_api(to);
  request.mutable_send()->set_channel(options.channel);
  request.mutable_send()->set_reliable(options.reliable);
  if (!options.headers.empty()) to_api(options.headers, *request.mutable_send()->mutable_headers());
  if (!options.reply_to.empty()) request.mutable_send()->set_reply_to(options.reply_to);
  return request;
}

Client::Client(Descriptor socket)
    : socket_(std::move(socket)),
      epoll_(made(epoll_create1(EPOLL_CLOEXEC))),
      stir_(made(eventfd(0, EFD_CLOEXEC))),
      frame_reader_(limits::frame),
      read_buffer_(read_size),
      open_([this](PostBatch batch) { seal(std::move(batch)); }) {
  watch(epoll_, EPOLL_CTL_ADD, stir_, EPOLLIN | EPOLLET);
  Lock lock(mutex_);
  begin_session();
  try {
    reading_thread_ = std::thread(&Client::keep_reading, this);
  } catch (const std::system_error&) {
    close({ErrorCode::Failed, "no thread could be started"});
    lock.unlock();
    writing_thread_.join();
    throw;
  }
}

void Client::begin_session() {
  watch(epoll_, EPOLL_CTL_ADD, socket_, EPOLLIN);
  writing_thread_ = std::thread(&Client::keep_writing, this);
  api::Request opt_in;
  opt_in.set_consumed(0);
  opt_in.set_counts_deliveries(true);
  opt_in.set_takes_many_topics(true);
  enqueue(opt_in, {});
}

Client::~Client() {
  muted_ = true;
  Lock lock(mutex_);
  if (!open_.empty() || !sealed_.empty() || writer_ == Writer::WritingThread) {
    // The daemon reads in order, so once it has answered this it has taken all that was posted.
    lock.unlock();
    api::Request request;
    request.mutable_hello();
    static_cast<void>(call(request, chord::default_timeout));
    lock.lock();
  }
  close({ErrorCode::NoDaemon, "the node was destroyed"});
  changed_.notify_all();
  lock.unlock();
  // In this order, since the reading thread replaces the other when it reconnects.
  reading_thread_.join();
  if (writing_thread_.joinable()) writing_thread_.join();
}

void Client::check_invariants() const {
  invariant(closed() == close_reason_.has_value(), "a client has a reason exactly once it has closed");
  invariant(!closed() || (open_.empty() && begun_.empty() && window_used_ == 0),
            "closing answers every request");
  invariant(!sealed_.empty() || window_used_ == 0, "only sealed batches use the window");
  invariant(open_.empty() || writer_ == Writer::WritingThread,
            "a batch stays open only if the writing thread will seal it");
}

/// A callback that waits must do the reading itself. Further callbacks are queued until it has returned.
bool Client::await(Lock& lock, std::condition_variable& change, Deadline deadline,
                   const std::function<bool()>& condition) {
  while (!condition() && !closed() && steady_clock::now() < deadline) {
    if (in_callback() && reader_ == Reader::ReadingThread) {
      read_until(lock, deadline, condition);
      continue;
    }
    if (in_callback()) next_reader_ = &change;
    change.wait_until(lock, deadline);
    if (in_callback()) next_reader_ = nullptr;
  }
  return condition();
}

void Client::read_until(Lock& lock, Deadline deadline, const std::function<bool()>& condition,
                        Deadline poll_until) {
  invariant(reader_ == Reader::ReadingThread, "one thread reads at a time");
  reader_ = Reader::Waiter;
  watch(epoll_, EPOLL_CTL_MOD, socket_, 0);
  while (!condition() && !closed() && steady_clock::now() < deadline) {
    lock.unlock();
    if (!poll_for_input(socket_, poll_until)) wait_for_socket(socket_, POLLIN, deadline);
    lock.lock();
    read_once();
    if (!callbacks_.empty()) eventfd_write(stir_.get(), 1);
  }
  watch(epoll_, EPOLL_CTL_MOD, socket_, EPOLLIN);
  reader_ = Reader::ReadingThread;
  if (next_reader_ != nullptr) next_reader_->notify_all();
}

std::uint64_t Client::submit(api::Request& request, Timeout timeout, std::string_view payload) {
  open_.seal_all();
  request.set_id(next_id_++);
  request.set_timeout_ms(static_cast<std::uint32_t>(clamp_timeout(timeout).count()));
  enqueue(request, payload);
  return request.id();
}

Result<Client::Answer> Client::call(api::Request request, Timeout timeout, std::string_view payload) {
  Lock lock(mutex_);
  if (const auto open = await_open(lock, timeout); !open) return open.error();
  const auto slot = calls_.try_emplace(submit(request, timeout, payload)).first;
  write_or_hand_over();
  Timeout longest = clamp_timeout(timeout) + (request.has_hello() ? 0s : answer_grace);
  // A take waits on top of its timeout, and a reliable message for as long as those before it get through.
  if (request.has_take()) longest += Timeout(request.take().wait_ms());
  if (request.send().reliable() && !sealed_.empty()) longest += clamp_timeout(chord::forever);
  const auto answered = [&] { return slot->second.answer.has_value(); };
  if (calls_.size() == 1 && reader_ == Reader::ReadingThread) {
    const Deadline asked = steady_clock::now();
    read_until(lock, asked + prompt_answer, answered, answered_briskly_ ? asked + max_poll : Deadline());
    answered_briskly_ = steady_clock::now() - asked < 2 * max_poll;
  }
  await(lock, slot->second.answered, steady_clock::now() + longest, answered);
  return std::move(calls_.extract(slot).mapped().answer).value_or(close_reason_.value_or(no_answer()));
}

Result<void> Client::begin(api::Request request, Timeout timeout, std::string_view payload,
                           Callback<Answer> done, bool gather) {
  Lock lock(mutex_);
  if (const auto open = await_open(lock, timeout); !open) return open.error();
  const std::uint64_t id = submit(request, timeout, payload);
  if (!gather || !in_callback()) write_or_hand_over();
  if (done) begun_[id] = std::move(done);
  return {};
}

Result<void> Client::post(const chord::Destination& to, std::string_view payload,
                          const chord::SendOptions& options, ReceiptHandler done) {
  Lock lock(mutex_);
  if (!open_.add(to, payload, options, done)) {
    if (auto checked = (options.reliable ? check_named : check_destination)(to, options.channel); !checked)
      return checked;
    if (auto open = await_open(lock, options.timeout); !open) return open;
    // Something of what is under way is settled within the longest timeout.
    const Deadline deadline = steady_clock::now() + limits::max_timeout + answer_grace;
    if (!await(lock, changed_, deadline, [this] { return window_used_ < limits::send_window; })) {
      return close_reason_.value_or(no_answer());
    }
    if (closed()) return *close_reason_;
    open_.begin(to, payload, options, std::move(done));
  }
  if (writer_ == Writer::WritingThread) return {};
  if (steady_clock::now() - last_write_ > burst_gap) {
    open_.seal_all();
    write_or_hand_over();
  } else {
    writer_ = Writer::WritingThread;
    writer_wanted_.notify_one();
  }
  return {};
}

Result<void> Client::flush() {
  Lock lock(mutex_);
  open_.seal_all();
  write_or_hand_over();
  const auto finished = [&, end = next_id_] {
    return std::all_of(sealed_.begin(), sealed_.lower_bound(end),
                       [&](const auto& entry) { return in_callback() && entry.second.answered; });
  };
  bool flushed = false;
  // It waits for as long as each longest timeout settles something.
  std::size_t before = SIZE_MAX;
  while (!flushed && sealed_.size() < before) {
    before = sealed_.size();
    flushed = await(lock, changed_, steady_clock::now() + limits::max_timeout + answer_grace, finished);
  }
  if (const std::optional<Error> reason = close_reason_) {
    if (!in_callback()) changed_.wait(lock, finished);
    return *reason;
  }
  return flushed ? Result<void>() : no_answer();
}

void Client::set_daemon(const api::Hello& hello) {
  const Lock lock(mutex_);
  api_version_ = hello.version();
  max_message_bytes_ = hello.max_message_bytes();
  open_.set_daemon(hello.version(), hello.max_message_bytes());
  awaits_hello_ = false;
  changed_.notify_all();
}

void Client::seal(PostBatch batch) {
  api::Request request = send_request(batch.to, batch.options);
  request.set_id(next_id_++);
  request.set_timeout_ms(static_cast<std::uint32_t>(clamp_timeout(batch.options.timeout).count()));
  request.mutable_send()->set_unhurried(batch.handlers.empty());
  if (!batch.pairs.empty()) {
    batch.end_topic();
    const api::Send common = request.send();
    *request.mutable_publish_many() = common;
  }
  const std::size_t before = outgoing_.size();
  enqueue(request, batch.pairs.empty() ? batch.bundle : batch.pairs);
  const std::size_t weight = outgoing_.size() - before + limits::bundle_overhead;
  window_used_ += weight;
  sealed_.emplace(request.id(), Sealed{std::move(batch), weight});
}

void Client::enqueue(const api::Request& request, std::string_view payload) {
  append_frame(outgoing_, request.SerializeAsString(), payload);
}

void Client::write_or_hand_over() {
  if (lingering_ && !outgoing_.empty()) writer_wanted_.notify_one();
  if (writer_ == Writer::WritingThread || outgoing_.empty()) return;
  const ssize_t written = send(socket_.get(), outgoing_.data(), outgoing_.size(), MSG_NOSIGNAL);
  outgoing_.erase(0, static_cast<std::size_t>(std::max<ssize_t>(written, 0)));
  last_write_ = steady_clock::now();
  if (outgoing_.empty()) return;
  writer_ = Writer::WritingThread;
  writer_wanted_.notify_one();
}

void Client::keep_writing() {
  std::string bytes;
  Lock lock(mutex_);
  while (!closed()) {
    lingering_ = !open_.empty() && sealed_.size() >= batches_before_lingering;
    if (lingering_) writer_wanted_.wait_for(lock, linger, [this] { return !outgoing_.empty() || closed(); });
    lingering_ = false;
    open_.seal_all();
    if (outgoing_.empty()) {
      writer_ = Writer::Callers;
      writer_wanted_.wait(lock, [this] { return writer_ == Writer::WritingThread || closed(); });
      continue;
    }
    writer_ = Writer::WritingThread;
    bytes.swap(outgoing_);
    lock.unlock();
    for (std::string_view rest = bytes; !rest.empty();) {
      const ssize_t written = send(socket_.get(), rest.data(), rest.size(), MSG_NOSIGNAL);
      if (written < 0 && !must_wait()) break;  // The reading thread finds out why.
      if (written < 0) wait_for_socket(socket_, POLLOUT, Deadline::max());
      rest.remove_prefix(static_cast<std::size_t>(std::max<ssize_t>(written, 0)));
    }
    bytes.clear();
    lock.lock();
    last_write_ = steady_clock::now();
  }
}

void Client::close(const Error& error) {
  if (closed()) return;
  state_ = State::Closing;
  close_reason_ = error;
  shutdown(socket_.get(), SHUT_RDWR);
  open_.seal_all();
  for (const auto& [id, batch] : sealed_) on_answer(id, error);
  while (!begun_.empty()) on_answer(begun_.begin()->first, error);
  for (auto& [id, call] : calls_) {
    if (!call.answer) on_answer(id, error);
  }
  changed_.notify_all();
  writer_wanted_.notify_all();
}

void Client::keep_reading() {
  Lock lock(mutex_);
  do {
    run_session(lock);
  } while (reconnects() && reconnect(lock));
  state_ = State::Closed;
  changed_.notify_all();
  const auto handler = std::exchange(on_closed_, nullptr);
  lock.unlock();
  if (handler && !muted_) handler(*close_reason_);
}

void Client::run_session(Lock& lock) {
  while (!closed() || !callbacks_.empty()) {
    check_invariants();
    std::function<void()> callback;
    if (!callbacks_.empty()) {
      callback = std::move(callbacks_.front());
      callbacks_.pop_front();
    } else {
      write_or_hand_over();
    }
    lock.unlock();
    epoll_event event{};
    const bool idle = !callback;
    if (idle) {
      epoll_wait(epoll_.get(), &event, 1, -1);
    } else {
      callback();
      callback = nullptr;  // It may hold the program's objects, which must not die under the lock.
    }
    lock.lock();
    if (idle && reader_ == Reader::ReadingThread) read_once();
  }
}

void Client::read_once() {
  const ssize_t size = recv(socket_.get(), read_buffer_.data(), read_buffer_.size(), 0);
  if (size < 0 && must_wait()) return;
  if (size <= 0) return close(daemon_gone());
  const auto fed = frame_reader_.feed({read_buffer_.data(), static_cast<std::size_t>(size)},
                                      [this](std::string_view header, const Payload& payload) {
                                        on_frame(header, payload);
                                        return !closed();
                                      });
  if (!fed) close({ErrorCode::NoDaemon, "what answers at the socket is not a chordd"});
}

void Client::on_frame(std::string_view header, const Payload& payload) {
  api::Response response;
  if (!parse(response, header)) return close({ErrorCode::NoDaemon, "the daemon's answer was malformed"});
  if (const std::uint64_t id = response.id(); id != 0) {
    const bool provisional = response.provisional();
    Result<Answer> answer = response.has_error() ? Result<Answer>(from_api(response.error()))
                                                 : Answer{std::move(response), std::string(payload.view())};
    on_answer(id, std::move(answer).marked(provisional));
  } else if (response.has_error()) {
    close(from_api(response.error()));
  } else if (response.has_delivery()) {
    callbacks_.emplace_back(
        [this, delivery = response.delivery(), bundle = payload.owned()] { run_delivery(delivery, bundle); });
  } else if (response.has_event() && api::Event::Kind_IsValid(response.event().kind())) {
    const chord::Event event{static_cast<chord::EventKind>(response.event().kind()),
                             from_api(response.event().peer())};
    callbacks_.emplace_back([this, event] {
      if (const auto handler = event_handler()) (*handler)(event);
    });
  }
}

void Client::on_answer(std::uint64_t id, Result<Answer> answer) {
  if (const auto entry = sealed_.find(id); entry != sealed_.end() && !entry->second.answered) {
    entry->second.answered = true;
    window_used_ -= entry->second.weight;
    callbacks_.emplace_back([this, id, &batch = entry->second.batch,
                             receipt = answer ? receipt_in(answer->response) : receipt_in(answer.error())] {
      run_receipt(id, batch, receipt);
    });
  } else if (const auto call = calls_.find(id); call != calls_.end()) {
    call->second.answer = std::move(answer);
    call->second.answered.notify_one();
  } else if (auto begun = begun_.extract(id)) {
    callbacks_.emplace_back([this, done = std::move(begun.mapped()), result = std::move(answer)] {
      if (!muted_) done(result);
    });
  }
  changed_.notify_all();
}

}  // namespace chordd
