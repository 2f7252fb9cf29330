#pragma once

#include <array>
#include <cstddef>
#include <list>
#include <memory>
#include <optional>
#include <string>

#include "core/framing.hpp"
#include "core/transport.hpp"
#include "sim/network.hpp"

namespace chordd::sim {

/// One connection, as TCP with TLS behaves: three round trips to open; ordered; delayed; stalled by loss;
/// limited in bandwidth, with the lanes of a real one. Side 0 dialled.
class TcpLink : public std::enable_shared_from_this<TcpLink> {
 public:
  /// A punched one passes NAT, and is as slow as ICE's streams are on a long path.
  TcpLink(Network& network, Station& dialler, bool punched = false) : network_(network), punched_(punched) {
    ends_[0].station = &dialler;
  }

  void connect(LinkId id, const Address& address);
  bool send(std::size_t side, Lane lane, std::string_view header, const Payload& payload);
  /// Closing delivers what was sent; aborting drops what has not left yet.
  void close(std::size_t side, bool abort);

  /// Faults. A reset is seen at both ends and loses what is under way; a cut is seen at neither.
  void reset();
  void cut() { cut_ = true; }
  void stall(Duration duration);
  bool established() const { return ends_[0].open && ends_[1].open && !cut_; }
  bool opened(std::size_t side) const { return ends_.at(side).open; }
  const Station* station(std::size_t side) const { return ends_.at(side).station; }

  /// For the network.
  void unblock();
  void resume();

 private:
  enum class Kind { Handshake, Piece, Frame, Fin, Reset };

  struct Segment {
    Kind kind = Kind::Frame;
    Lane lane = Lane::Control;
    std::string header;
    Payload payload;
    /// The handshake's step, or how much of the frame has yet to leave.
    std::size_t count = 0;
    Duration arrival{};

    std::size_t size() const { return 8 + header.size() + payload.size(); }
  };

  /// One side, and what it has sent.
  struct End {
    Station* station = nullptr;
    /// None once closed, and before it has accepted.
    LinkId id = LinkId::None;
    PublicKey key;
    std::string grant;
    bool open = false;
    bool transmitting = false;
    bool noted_unread = false;
    std::optional<Duration> blocked_since;
    Duration stalled_until{};
    Duration last_write = Duration::min();
    std::array<std::size_t, 2> undelivered{};
    std::array<std::list<Segment>, 3> unsent;
    RightOfWay right_of_way;
    std::list<Segment> in_flight;
  };

  Duration delay(std::size_t side) const;
  std::uint64_t bytes_per_second() const;
  void send_syn(Duration retry_after);
  void on_syn();
  void fail_dial(Duration after, const Error& error);
  void transmit(std::size_t side);
  void launch(std::size_t side, Segment segment, std::size_t bytes);
  void drain_at(Duration time, std::size_t side);
  void drain(std::size_t side);
  void receive(std::size_t side, const Segment& segment);
  void shake_hands(std::size_t side, std::size_t step);
  void end(std::size_t side, const std::optional<Error>& error);

  Network& network_;
  bool punched_;
  std::array<End, 2> ends_;
  bool accepted_ = false;
  bool cut_ = false;
  /// The dial has failed, or the link was reset.
  std::optional<Error> failure_;
};

}  // namespace chordd::sim
