#include "net/connection.hpp"

#include <algorithm>
#include <boost/asio/generic/stream_protocol.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/post.hpp>
#include <deque>

#include "core/framing.hpp"
#include "core/limits.hpp"
#include "net/tcp_path.hpp"
#include "net/tls.hpp"

namespace chordd {
namespace {

namespace asio = boost::asio;
using boost::system::error_code;
using Socket = asio::generic::stream_protocol::socket;

constexpr std::size_t read_size = 128 * limits::kib;
/// What is taken from the queue can no longer be overtaken, so a slow socket is given little at a time.
constexpr std::size_t smallest_write = 16 * limits::kib;
constexpr std::size_t largest_write = 256 * limits::kib;
/// Upkeep cannot overtake what the kernel holds, so that is kept to what a link sends in a fraction of a
/// second.
constexpr std::size_t min_in_kernel = 8 * limits::kib;
constexpr std::size_t max_in_kernel = 128 * limits::kib;
constexpr Duration quick_drain = 50ms;
constexpr Duration slow_drain = 250ms;
/// While memory is short. Streams and reliable messages are held back before their program's queue is longer.
constexpr std::size_t lean_queue = limits::mib;
/// How long a closing connection may go without progress.
constexpr Duration lingering = 10s;

}  // namespace

class Connection::Stream : public std::enable_shared_from_this<Stream> {
 public:
  Stream(EventLoop& loop, std::unique_ptr<TlsSession> tls, std::size_t largest_frame, Handler& owner)
      : handler(&owner),
        queue(tls != nullptr),
        reader(largest_frame),
        framed_(largest_frame != unframed),
        loop_(loop),
        socket_(loop.context()),
        tls_(std::move(tls)),
        linger_timer_(loop, [this] { abort(); }) {}

  void start(Descriptor descriptor) {
    error_code detail;
    error_code error = socket_.assign(asio::generic::stream_protocol(AF_UNSPEC, 0), descriptor.get(), detail);
    if (!error) descriptor.release();
    if (!error) error = socket_.non_blocking(true, detail);
    if (!error && tls_) limit_unsent(socket_.native_handle(), in_kernel_);
    asio::post(loop_.context(), [self = shared_from_this(), error] {
      if (error) return self->end(error);
      if (self->tls_) self->take_in({});  // The client speaks first.
      self->await_input();
    });
  }

  void flush_soon() {
    if (flushing_) return;
    flushing_ = true;
    loop_.after_this_turn([self = shared_from_this()] { self->flush(); });
  }

  void pause_reading(bool paused) {
    paused_ = paused && !broken;
    await_input();
    await_hang_up();
  }

  bool sheds(Lane lane) const {
    return loop_.short_of_memory && lane != Lane::Control && queue.bytes(lane) > lean_queue;
  }

  void close() {
    handler = nullptr;
    closing = true;
    linger_timer_.after(lingering);
    flush_soon();
    pause_reading(false);
  }

  void start_tls(std::unique_ptr<TlsSession> tls) {
    for (const std::string& piece : std::exchange(plain, {})) unsent_ += piece;
    plain_bytes = 0;
    tls_ = std::move(tls);
  }

  int descriptor() { return socket_.native_handle(); }

  bool loses_large() { return socket_.is_open() ? loses_large_segments(descriptor()) : lost_large_; }

  void abort() {
    handler = nullptr;
    error_code error;
    if (socket_.close(error)) return;  // Nothing more can be done with it.
  }

  Handler* handler;
  bool closing = false;
  bool notices_hang_up = false;
  /// A write has failed, so all further output is discarded.
  bool broken = false;
  SendQueue queue;
  FrameReader reader;
  /// In place of the queue on a connection without frames, in pieces of about the largest write.
  std::deque<std::string> plain;
  std::size_t plain_bytes = 0;

 private:
  void end(const std::optional<Error>& error) {
    Handler* owner = handler;
    lost_large_ = tls_ && loses_large();
    abort();
    if (owner != nullptr) owner->on_closed(error);
  }

  void end(const error_code& error) { end(Error{ErrorCode::Unreachable, error.message()}); }

  void await_input() {
    if (paused_ || !socket_.is_open() || reading_) return;
    reading_ = true;
    socket_.async_wait(Socket::wait_read, [self = shared_from_this()](const error_code& error) {
      if (!error) self->read();
      self->reading_ = false;
      if (!error) self->await_input();
    });
  }

  void await_hang_up() {
    if (!paused_ || !notices_hang_up || !socket_.is_open() || std::exchange(awaiting_hang_up_, true)) return;
    socket_.async_wait(Socket::wait_error, [self = shared_from_this()](const error_code& error) {
      self->awaiting_hang_up_ = false;
      if (!error && self->paused_) self->end(std::nullopt);
    });
  }

  void read() {
    if (!socket_.is_open()) return;
    std::vector<char>& buffer = loop_.buffers().received;
    // It starts small and grows with the traffic, since many peers never see any.
    if (buffer.empty()) buffer.resize(smallest_write);
    error_code error;
    const std::size_t size = socket_.read_some(asio::buffer(buffer), error);
    if (error == asio::error::would_block) return;
    if (error == asio::error::eof) return end(std::nullopt);
    if (error) return end(error);
    loop_.begin_turn(size);
    if (handler != nullptr) take_in({buffer.data(), size});
    if (size == buffer.size() && size < read_size) buffer.resize(2 * size);
    loop_.end_turn();
  }

  void take_in(std::string_view bytes) {
    if (tls_) {
      std::vector<char>& clear = loop_.buffers().decrypted;
      clear.resize(std::max(clear.size(), bytes.size() + TlsSession::slack));
      const auto size = tls_->decrypt(bytes, clear, unsent_);
      if (!size) {
        error_code ignored;  // The alert tells the other end why, if the socket will take it.
        socket_.write_some(asio::buffer(unsent_), ignored);
        return end(size.error());
      }
      if (unsent_.size() > limits::link_queue) return end(Error{ErrorCode::Overloaded, "it does not read"});
      if (!unsent_.empty()) flush_soon();
      if (!secured_ && tls_->established() && handler != nullptr) {
        secured_ = true;
        handler->on_secured(*tls_);
      }
      bytes = {clear.data(), *size};
    }
    if (handler != nullptr && !framed_) return handler->on_bytes(bytes);
    if (handler != nullptr) handler->on_activity();
    const auto fed = reader.feed(bytes, [this](std::string_view header, const Payload& payload) {
      if (handler != nullptr) handler->on_frame(header, payload);
      return handler != nullptr;
    });
    if (!fed) end(fed.error());
  }

  /// One write, after which other connections get their turn.
  void flush() {
    flushing_ = false;
    if (!socket_.is_open()) return;
    const bool backlog = !unsent_.empty();
    const auto bytes = backlog ? Result<std::string_view>(unsent_) : take_from_queue();
    if (!bytes) return end(bytes.error());
    error_code error;
    const std::size_t written = bytes->empty() ? 0 : socket_.write_some(asio::buffer(*bytes), error);
    if (error && error != asio::error::would_block) return on_write_failed();
    unsent_ = std::string(bytes->substr(written));
    if (unsent_.empty()) unsent_.shrink_to_fit();
    if (!backlog)
      budget_ = std::clamp(unsent_.empty() ? 2 * budget_ : written, smallest_write, largest_write);
    if (written > 0 && closing) linger_timer_.after(lingering);

    if (!unsent_.empty()) {
      flushing_ = true;
      socket_.async_wait(Socket::wait_write, [self = shared_from_this(), since = loop_.now()](
                                                 const error_code&) { self->on_drained(since); });
    } else if (!queue.empty() || !plain.empty()) {
      flush_soon();
    } else if (closing && socket_.shutdown(Socket::shutdown_send, error)) {
      abort();
    }
    if (written > 0 && handler != nullptr) handler->on_written();
  }

  void on_drained(TimePoint waiting_since) {
    const Duration waited = loop_.now() - waiting_since;
    const std::size_t before = in_kernel_;
    if (waited < quick_drain) in_kernel_ = std::min(2 * in_kernel_, max_in_kernel);
    if (waited > slow_drain) in_kernel_ = std::max(in_kernel_ / 2, min_in_kernel);
    if (tls_ && in_kernel_ != before && socket_.is_open()) limit_unsent(descriptor(), in_kernel_);
    flush();
  }

  /// What the other end said last may still be unread, so the failure is left for the reading side to find.
  void on_write_failed() {
    broken = true;
    flushing_ = true;
    queue = SendQueue(false);
    plain.clear();
    plain_bytes = 0;
    pause_reading(false);
  }

  Result<std::string_view> take_from_queue() {
    EventLoop::Buffers& buffers = loop_.buffers();
    buffers.to_send.clear();
    queue.take(buffers.to_send, budget_);
    if (!plain.empty()) {
      buffers.to_send.swap(plain.front());
      plain.pop_front();
      plain_bytes -= buffers.to_send.size();
    }
    if (!tls_ || buffers.to_send.empty()) return std::string_view(buffers.to_send);
    buffers.encrypted.clear();
    if (const auto sealed = tls_->encrypt(buffers.to_send, buffers.encrypted); !sealed) return sealed.error();
    return std::string_view(buffers.encrypted);
  }

  bool framed_;
  EventLoop& loop_;
  Socket socket_;
  std::unique_ptr<TlsSession> tls_;
  bool secured_ = false;
  bool reading_ = false;
  bool awaiting_hang_up_ = false;
  bool paused_ = false;
  bool flushing_ = false;
  /// Ready for the socket, which would not take it yet.
  std::string unsent_;
  std::size_t budget_ = smallest_write;
  std::size_t in_kernel_ = max_in_kernel / 4;
  bool lost_large_ = false;
  Timer linger_timer_;
};

Connection::Connection(EventLoop& loop, Descriptor socket, std::unique_ptr<TlsSession> tls,
                       std::size_t largest_frame, Handler& handler)
    : stream_(std::make_shared<Stream>(loop, std::move(tls), largest_frame, handler)) {
  stream_->start(std::move(socket));
}

Connection::~Connection() {
  if (!stream_->closing) stream_->abort();
}

bool Connection::send(Lane lane, std::string_view header, const Payload& payload) {
  if (stream_->broken) return true;
  if (stream_->sheds(lane) || !stream_->queue.push(lane, header, payload)) return false;
  stream_->flush_soon();
  return true;
}

void Connection::write(std::initializer_list<std::string_view> parts) {
  if (stream_->broken) return;
  if (stream_->plain.empty() || stream_->plain.back().size() >= largest_write) stream_->plain.emplace_back();
  for (const std::string_view part : parts) {
    stream_->plain.back() += part;
    stream_->plain_bytes += part.size();
  }
  stream_->flush_soon();
}

std::size_t Connection::unwritten() const {
  return stream_->plain_bytes;
}

void Connection::drop_unwritten() {
  stream_->plain.clear();
  stream_->plain_bytes = 0;
}

void Connection::start_tls(std::unique_ptr<TlsSession> tls) {
  stream_->start_tls(std::move(tls));
}

std::size_t Connection::queued(Lane lane) const {
  return stream_->queue.bytes(lane);
}

bool Connection::loses_large_packets() const {
  return stream_->loses_large();
}

bool Connection::sends_small_packets() const {
  return has_small_segments(stream_->descriptor());
}

void Connection::set_largest_frame(std::size_t bytes) {
  stream_->reader.set_largest_frame(bytes);
}

void Connection::pause_reading(bool paused) {
  stream_->pause_reading(paused);
}

void Connection::notice_hang_up() {
  stream_->notices_hang_up = true;
}

void Connection::close() {
  stream_->close();
}

}  // namespace chordd
