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

#include "net/descriptor.hpp"
#include "net/framing.hpp"
#include "node/api_conversions.hpp"

namespace chordd {

/// The program's end of the local API. One thread reads and runs the callbacks; another writes what could not
/// be written at once, and bundles what is posted in the meantime.
class Client {
 public:
  using Timeout = std::chrono::milliseconds;
  using ReceiptHandler = std::function<void(const chord::Receipt&)>;

  using MessageHandler = std::function<void(const chord::Message&)>;
  using EventHandler = std::function<void(const chord::Event&)>;

  /// Replaced as a whole on each change, so that a running callback outlives its own removal.
  struct Handlers {
    std::map<std::string, std::shared_ptr<const MessageHandler>> channels;
    std::shared_ptr<const EventHandler> event;
  };

  /// The socket must not block.
  explicit Client(Descriptor socket);
  Client(const Client&) = delete;
  Client& operator=(const Client&) = delete;
  ~Client();

  /// An error in the response becomes the result's error.
  Result<api::Response> call(api::Request request, Timeout timeout, std::string_view payload = {});
  Result<void> post(const chord::Destination& to, std::string_view payload, const chord::SendOptions& options,
                    ReceiptHandler done);
  Result<void> flush();
  void change_handlers(const std::function<void(Handlers&)>& change);
  void on_closed(std::function<void(const Error&)> handler);

 private:
  using Lock = std::unique_lock<std::mutex>;
  using Deadline = std::chrono::steady_clock::time_point;

  /// Posted messages that travel as one bundle. Either each has a handler or none has.
  struct Batch {
    chord::Destination to;
    chord::SendOptions options;
    std::string bundle;
    std::vector<ReceiptHandler> handlers;
    std::size_t weight = 0;
    bool answered = false;
  };

  // With the lock held.
  bool await(Lock& lock, Deadline deadline, const std::function<bool()>& condition);
  void seal();
  void enqueue(const api::Request& request, std::string_view payload);
  void write_or_hand_over();
  void close(const Error& error);
  void on_frame(std::string_view header, const Payload& payload);
  void on_answer(std::uint64_t id, const Result<api::Response>& response);
  void report_consumed(std::size_t bytes);

  // On the reading thread, without the lock.
  void keep_reading();
  void read_once(Deadline deadline);
  std::shared_ptr<const Handlers> handlers();
  void run_delivery(const api::Delivery& delivery, const Payload& bundle);
  void run_receipt(std::uint64_t id, const Batch& batch, const chord::Receipt& receipt);

  void keep_writing();

  Descriptor socket_;
  FrameReader reader_;
  std::vector<char> read_buffer_;

  std::mutex mutex_;
  std::condition_variable changed_;
  std::condition_variable writer_wanted_;
  std::optional<Error> closed_;
  /// The Node is being destroyed, so no more callbacks run.
  std::atomic<bool> muted_ = false;
  std::uint64_t next_id_ = 1;
  std::map<std::uint64_t, std::optional<Result<api::Response>>> calls_;
  std::optional<Batch> open_;
  std::map<std::uint64_t, Batch> sealed_;
  std::size_t window_used_ = 0;
  std::string outgoing_;
  bool writer_busy_ = false;
  Deadline last_write_;
  std::size_t unreported_ = 0;
  Deadline last_report_;
  std::deque<std::function<void()>> callbacks_;
  std::shared_ptr<const Handlers> handlers_ = std::make_shared<Handlers>();
  std::atomic<std::uint64_t> handlers_version_ = 1;
  std::function<void(const Error&)> on_closed_;
  bool reading_ended_ = false;

  std::thread writing_thread_;
  std::thread reading_thread_;
};

/// A Send request, without its ID and timeout.
api::Request send_request(const chord::Destination& to, const chord::SendOptions& options);

}  // namespace chordd
