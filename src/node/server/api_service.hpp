#pragma once

#include "net/connection.hpp"
#include "node/server/respond.hpp"
#include "peer/peer.hpp"

namespace chordd {

/// NAME or NAME@FINGERPRINT, and not a location.
Result<Recipient> parse_named(std::string_view text);

/// The service that a program's connection exposes, if it has one.
class ApiService {
 public:
  ApiService(Peer& peer, Connection& connection) : peer_(peer), connection_(connection) {}
  ApiService(const ApiService&) = delete;
  ApiService& operator=(const ApiService&) = delete;
  ~ApiService();

  void expose(const api::Expose& request, Duration timeout, const Respond& respond);

 private:
  Result<Ports::Service> service_of(const api::Expose& request);
  bool tell(const Ports::Caller& caller);

  Peer& peer_;
  Connection& connection_;
  std::string name_;
};

}  // namespace chordd
