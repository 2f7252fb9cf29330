#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <thread>
#include <vector>

#include "core/framing.hpp"
#include "net/descriptor.hpp"
#include "node/client/blocking_connection.hpp"
#include "node/client/open_batches.hpp"

namespace chordd {

/// The program's end of the local API. One thread reads and runs the callbacks; another writes what could not
/// be written at once, and bundles what is posted in the meantime. client_callbacks.cpp runs the handlers,
/// and client_reconnect.cpp has what follows the loss of the daemon.
class Client {
 public:
  using Timeout = std::chrono::milliseconds;
  using ReceiptHandler = std::function<void(const chord::Receipt&)>;

  using MessageHandler = std::function<void(const chord::Message&)>;
  using EventHandler = std::function<void(const chord::Event&)>;

  using Answer = BlockingConnection::Frame;

  /// How to outlast the daemon. All three run on the reading thread.
  struct Reconnection {
    std::function<Result<Descriptor>()> dial;
    /// What a new connection is told before anything else. It runs with the client's lock held.
    std::function<std::vector<api::Request>()> restoring;
    /// Hears true once all of that is answered.
    std::function<void(bool connected)> on_change;
  };

  /// The socket must not block.
  explicit Client(Descriptor socket);
  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  ~Client();

  /// An error in the response becomes the result's error.
  Result<Answer> call(api::Request request, Timeout timeout, std::string_view payload = {});
  /// The same without waiting. `done` is a callback like any other, and may be empty. With `gather`, what
  /// the callbacks that are due ask for leaves in one write, after the last of them.
  Result<void> begin(api::Request request, Timeout timeout, std::string_view payload, Callback<Answer> done,
                     bool gather = false);
  Result<void> post(const chord::Destination& to, std::string_view payload, const chord::SendOptions& options,
                    ReceiptHandler done);
  Result<void> flush();
  void set_daemon(const api::Hello& hello);
  /// These two are from the last Hello, so they follow a daemon that restarts with other settings.
  std::uint32_t api_version() const { return api_version_; }
  std::size_t max_message_bytes() const { return max_message_bytes_; }
  /// A callback that is running outlives its own removal. The source is from source_key.
  void set_handler(const std::string& source, MessageHandler handler);
  void set_handler(EventHandler handler);
  void on_closed(std::function<void(const Error&)> handler);
  /// Too late once the client has closed.
  void enable_reconnect(Reconnection reconnection);
  /// Whether a call that has failed with NoDaemon would wait for the daemon if it were made again.
  bool would_wait_for_daemon();

 private:
  using Lock = std::unique_lock<std::mutex>;

  enum class State {
    Open,
    /// The connection has ended, and the callbacks that are due still run. A client that reconnects then
    /// dials until it is Open again. Invariant, here and below: `close_reason_` is set, and every request has
    /// its answer.
    Closing,
    /// The reading thread has run its last callback.
    Closed,
  };

  /// Who reads the socket: its own thread, or one thread that is waiting for an answer.
  enum class Reader { ReadingThread, Waiter };
  /// Who writes to it: each caller for itself, or the writing thread, during a burst and while the socket is
  /// full.
  enum class Writer { Callers, WritingThread };

  /// A batch that has been handed to the socket.
  struct Sealed {
    PostBatch batch;
    std::size_t weight = 0;
    bool answered = false;
  };

  /// A thread that waits for its answer, and is woken for no other.
  struct Call {
    std::optional<Result<Answer>> answer;
    std::condition_variable answered;
  };

  // With the lock held.
  bool closed() const { return state_ != State::Open; }
  void check_invariants() const;
  bool reconnects() const { return reconnection_ && !muted_ && state_ != State::Closed; }
  /// Fails if it is closed, and has not opened again within the time.
  Result<void> await_open(Lock& lock, Timeout timeout);
  void begin_session();
  bool reconnect(Lock& lock);
  bool reopen(const Descriptor& socket);
  void announce(Lock& lock, bool connected);
  bool await(Lock& lock, std::condition_variable& change, Deadline deadline,
             const std::function<bool()>& condition);
  void read_until(Lock& lock, Deadline deadline, const std::function<bool()>& condition,
                  Deadline poll_until = {});
  void read_once();
  bool in_callback() const { return std::this_thread::get_id() == reading_thread_.get_id(); }
  void seal(PostBatch batch);
  void enqueue(const api::Request& request, std::string_view payload);
  void write_or_hand_over();
  void close(const Error& error);
  void on_frame(std::string_view header, const Payload& payload);
  std::uint64_t submit(api::Request& request, Timeout timeout, std::string_view payload);
  void on_answer(std::uint64_t id, Result<Answer> answer);
  void report_consumed(std::size_t bytes);

  // On the reading thread, without the lock.
  void keep_reading();
  void run_session(Lock& lock);
  std::shared_ptr<const EventHandler> event_handler();
  void run_handler(const std::string& source, chord::Message& message, std::string_view bundle);
  void run_delivery(const api::Delivery& delivery, const Payload& bundle);
  void run_receipt(std::uint64_t id, const PostBatch& batch, const chord::Receipt& receipt);

  void keep_writing();

  Descriptor socket_;
  /// What the reading thread sleeps on: the socket, unless another thread is reading it, and `stir_`.
  Descriptor epoll_;
  Descriptor stir_;
  FrameReader frame_reader_;
  std::vector<char> read_buffer_;

  std::mutex mutex_;
  std::condition_variable changed_;
  std::condition_variable writer_wanted_;
  State state_ = State::Open;
  std::optional<Error> close_reason_;
  /// The Node is being destroyed, so no more callbacks run.
  std::atomic<bool> muted_ = false;
  /// It has reconnected, and does not know to which release yet.
  bool awaits_hello_ = false;
  std::atomic<std::uint32_t> api_version_ = 0;
  std::atomic<std::size_t> max_message_bytes_ = 0;
  std::uint64_t next_id_ = 1;
  std::map<std::uint64_t, Call> calls_;
  std::map<std::uint64_t, Callback<Answer>> begun_;
  OpenBatches open_;
  std::map<std::uint64_t, Sealed> sealed_;
  /// Invariant: the weight of the sealed batches that have no answer.
  std::size_t window_used_ = 0;
  std::string outgoing_;
  Writer writer_ = Writer::Callers;
  /// The writing thread is letting the open batches fill.
  bool lingering_ = false;
  Deadline last_write_;
  std::size_t unreported_ = 0;
  Deadline last_report_;
  std::deque<std::function<void()>> callbacks_;
  std::unordered_map<std::string, std::shared_ptr<const MessageHandler>> handlers_;
  std::shared_ptr<const EventHandler> event_handler_;
  std::atomic<std::uint64_t> handlers_version_ = 1;
  std::function<void(const Error&)> on_closed_;
  std::shared_ptr<const Reconnection> reconnection_;
  Reader reader_ = Reader::ReadingThread;
  /// Where a callback waits to take over from the thread that is reading.
  std::condition_variable* next_reader_ = nullptr;
  bool answered_briskly_ = false;

  std::thread writing_thread_;
  std::thread reading_thread_;
};

/// A Send request, without its ID and timeout.
api::Request send_request(const chord::Destination& to, const chord::SendOptions& options);

/// Sends the request that `fill` makes, and returns what `read` makes of the response.
template <class Fill, class Read>
auto ask(Client& client, Client::Timeout timeout, Fill fill, Read read, std::string_view payload = {})
    -> Result<decltype(read(api::Response()))> {
  api::Request request;
  fill(request);
  const auto answer = client.call(std::move(request), timeout, payload);
  if (!answer) return answer.error();
  return Result<decltype(read(api::Response()))>(read(answer->response)).marked(answer.provisional());
}

template <class Fill>
Result<void> tell(Client& client, Client::Timeout timeout, Fill fill) {
  const auto answered = ask(client, timeout, fill, [](const api::Response&) { return true; });
  return answered ? Result<void>().marked(answered.provisional()) : answered.error();
}

}  // namespace chordd
