#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

#include "core/flat_map.hpp"
#include "core/transport.hpp"
#include "sim/tcp_link.hpp"

namespace chordd::sim {

/// A simulated process's transport.
class Endpoint final : public Transport {
 public:
  Endpoint(Network& network, Station& station, PublicKey key)
      : network_(network), station_(station), key_(std::move(key)) {}

  void attach(TransportEvents& events) override { events_ = &events; }
  Address listen_address() const override { return {"::", default_port}; }
  std::vector<Address> local_addresses() const override;
  LinkId dial(const Address& address) override;
  bool send(LinkId link, Lane lane, std::string_view header, const Payload& payload) override;
  void close(LinkId link) override { end(link, false); }
  void abort(LinkId link) override { end(link, true); }

  void abort_all();
  /// Those that are established.
  std::vector<std::shared_ptr<TcpLink>> links() const;

  /// For links.
  const PublicKey& public_key() const { return key_; }
  TransportEvents& events() const { return *events_; }
  LinkId adopt(std::shared_ptr<TcpLink> link, std::size_t side);
  void forget(LinkId link) { links_.erase(link); }

 private:
  void end(LinkId link, bool abort);

  Network& network_;
  Station& station_;
  PublicKey key_;
  TransportEvents* events_ = nullptr;
  std::uint64_t links_made_ = 0;
  FlatMap<LinkId, std::pair<std::shared_ptr<TcpLink>, std::size_t>> links_;
};

}  // namespace chordd::sim
