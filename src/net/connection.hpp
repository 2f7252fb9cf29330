#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <string_view>

#include "core/transport.hpp"
#include "net/descriptor.hpp"
#include "net/event_loop.hpp"

namespace chordd {

class TlsSession;

/// Frames over a connected socket, through TLS or plain. All that is sent during one turn of the loop leaves
/// in one write. Destroying it aborts it, which a handler may do.
class Connection {
 public:
  class Handler {
   public:
    virtual ~Handler() = default;
    virtual void on_secured(const TlsSession& /*session*/) {}
    virtual void on_activity() {}
    virtual void on_frame(std::string_view header, const Payload& payload) = 0;
    /// In its place, on a connection without frames.
    virtual void on_bytes(std::string_view /*bytes*/) {}
    /// The socket has taken more of what was queued.
    virtual void on_written() {}
    /// Without an error if the other end closed it.
    virtual void on_closed(const std::optional<Error>& error) = 0;
  };

  /// In place of a largest frame: it carries plain bytes, for a protocol that is not chordd's own.
  static constexpr std::size_t unframed = 0;

  /// With TLS, large data frames are cut into pieces; without, every frame is one record.
  Connection(EventLoop& loop, Descriptor socket, std::unique_ptr<TlsSession> tls, std::size_t largest_frame,
             Handler& handler);
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection();

  /// False if the lane is full.
  bool send(Lane lane, std::string_view header, const Payload& payload);
  std::size_t queued(Lane lane) const;
  /// These four are for a connection without frames, whose user bounds what it queues.
  void write(std::initializer_list<std::string_view> parts);
  std::size_t unwritten() const;
  /// No call of `write` is cut by it.
  void drop_unwritten();
  /// What has been written so far leaves in the clear.
  void start_tls(std::unique_ptr<TlsSession> tls);
  /// See tcp_path.hpp. The first still holds once the other end has closed.
  bool loses_large_packets() const;
  bool sends_small_packets() const;
  void set_largest_frame(std::size_t bytes);
  void pause_reading(bool paused);
  /// From now on, if the other end of this Unix socket closes while reading is paused, what is unread is
  /// dropped.
  void notice_hang_up();
  /// The handler hears no more. What is queued is still sent, even once this object is gone.
  void close();

 private:
  class Stream;
  std::shared_ptr<Stream> stream_;
};

}  // namespace chordd
