#pragma once

#include <map>
#include <optional>

#include "core/backoff.hpp"
#include "core/nat_traversal.hpp"
#include "net/host_lookup.hpp"
#include "net/udp_socket.hpp"

namespace chordd {

class UdpStunClient final : public StunClient {
 public:
  UdpStunClient(EventLoop& loop, Descriptor socket);

  void ask(const Address& server, StunChange change, Duration timeout, Callback<StunAnswer> done) override;

 private:
  struct Transaction {
    Transaction(Clock& clock, std::function<void()> on_timer) : timer(clock, std::move(on_timer)) {}

    std::string question;
    std::optional<HostLookup> lookup;
    /// All that the server's name leads to; the first to answer counts.
    std::vector<Address> addresses;
    TimePoint deadline;
    Backoff::Rule resend_rule;
    Backoff backoff;
    Callback<StunAnswer> done;
    Timer timer;
  };

  void transmit(const std::string& id);
  void on_datagram(const UdpSocket::Datagram& datagram);
  void finish(const std::string& id, const Result<StunAnswer>& result);

  EventLoop& loop_;
  std::map<std::string, Transaction> transactions_;
  UdpSocket socket_;
};

}  // namespace chordd
