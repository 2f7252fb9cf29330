#pragma once

#include <deque>
#include <map>
#include <memory>

#include "services/streams/stream_end.hpp"
#include "sim/judge.hpp"

namespace chordd::sim {

/// Judges reliable messages and streams.
///
/// Always: a reliable message arrives at most once and in order, has arrived if it has a receipt, and gets a
/// receipt or a failure. A stream brings the bytes that were written, all of them if it ends well, and does
/// end. In calm they all succeed.
class ChannelJudge {
 public:
  /// It must exist before any machine starts.
  ChannelJudge(World& world, Judge& judge, std::uint64_t seed);

  void send_reliably(Machine& from, Machine& to);
  void stream(Machine& from, const std::vector<Machine*>& to);

  /// No stream is open at either end.
  bool idle() const;

  std::vector<Trial> reliable;
  std::vector<Trial> streams;

 private:
  struct Post {
    Party from;
    Party to;
    bool arrived = false;
  };

  struct Transfer {
    Party from;
    std::vector<Party> to;
    std::size_t size = 0;
    std::size_t complete = 0;
  };

  void on_delivery(Machine& machine, const Delivery& delivery);
  void on_post(Machine& machine, std::size_t serial);
  void accept(Machine& machine, std::size_t serial, std::uint64_t token);
  void on_settled(std::size_t serial, const chord::Receipt& receipt);
  /// Until its machine stops, or it is released.
  std::shared_ptr<StreamEnd>& keep(Machine& machine, std::size_t serial);
  void release(Machine& machine, std::size_t serial);

  World& world_;
  Judge& judge_;
  Random random_;
  std::vector<Post> posts_;
  /// The last serial that has come from each life of a machine to another.
  std::map<std::tuple<const Machine*, std::uint64_t, const Machine*>, std::size_t> last_post_;
  std::deque<Transfer> transfers_;
  std::map<const Machine*, std::map<std::size_t, std::shared_ptr<StreamEnd>>> ends_;
};

}  // namespace chordd::sim
