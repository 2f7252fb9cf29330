#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "core/address.hpp"
#include "core/random.hpp"
#include "sim/delays.hpp"
#include "sim/scheduler.hpp"

namespace chordd::sim {

class Endpoint;
class TcpLink;

/// A host, as the network sees it.
class Station {
 public:
  explicit Station(std::size_t station_number) : number(station_number) {}
  Station(const Station&) = delete;
  Station& operator=(const Station&) = delete;
  virtual ~Station() = default;

  /// Null while nothing listens.
  virtual Endpoint* endpoint() = 0;
  /// In 198.18.0.0/15, which is set aside for tests.
  Address address() const;

  const std::size_t number;
  /// It can dial, but not be dialled.
  bool behind_nat = false;
  bool has_network_key = true;
  /// Its NAT takes another public port for each destination.
  bool symmetric_nat = false;
  bool udp_blocked = false;
  /// The share of dials to it that get no answer.
  double dials_lost = 0;
  bool serves_stun = false;
  bool frozen = false;
};

/// Folds bytes into a running hash.
std::uint64_t fold(std::uint64_t hash, std::string_view bytes);

/// What lies between the stations.
class Network {
 public:
  static constexpr std::size_t max_stations = 131'000;
  /// True if packets from the first station do not reach the second.
  using Barrier = std::function<bool(const Station& from, const Station& to)>;

  Network(Scheduler& events, Delays one_way, std::uint64_t seed)
      : scheduler(events), delays(std::move(one_way)), random(seed) {}

  void add(Station& station) { stations_[station.address().host] = &station; }
  /// By IP address or host name; null if there is none.
  Station* find(const Station& asker, const std::string& host) const;

  /// An empty one heals the network. What was held up arrives when TCP next retransmits it.
  void set_barrier(Barrier barrier);
  bool partitioned() const { return barrier_ || dial_barrier; }
  bool blocked(const Station& from, const Station& to) const { return barrier_ && barrier_(from, to); }
  /// The station reads its sockets again.
  void resume(const Station& station);

  /// For links that have something they cannot deliver.
  void note_blocked(const std::shared_ptr<TcpLink>& link) { blocked_.push_back(link); }
  void note_unread(const Station& reader, const std::shared_ptr<TcpLink>& link) {
    unread_[reader.number].push_back(link);
  }

  Scheduler& scheduler;
  Delays delays;
  Random random;
  /// True if the first station cannot dial the second, although it can answer it.
  Barrier dial_barrier;
  /// The share of packets lost. Each loss stalls its link for a retransmission.
  double loss = 0;
  /// Of each link, in each direction; zero for no limit.
  std::uint64_t bytes_per_second = 0;
  std::function<Station*(const Station& asker, const std::string& name)> dns;

  /// Of every frame delivered: when, between whom, and its bytes.
  std::uint64_t digest = 0;
  /// As on the wire, with TLS, TCP and IP headers, acknowledgements and handshakes.
  std::uint64_t upkeep_bytes = 0;
  std::uint64_t data_bytes = 0;

 private:
  std::map<std::string, Station*> stations_;
  Barrier barrier_;
  std::vector<std::shared_ptr<TcpLink>> blocked_;
  std::map<std::size_t, std::vector<std::shared_ptr<TcpLink>>> unread_;
};

}  // namespace chordd::sim
