#pragma once

#include <optional>
#include <string>

#include "core/settings.hpp"
#include "net/tls.hpp"

// What is said and checked when a client connects.
namespace chordd::nats {

/// Who may use the port.
struct Access {
  bool admits(std::string_view given_token) const;

  /// Empty: anybody.
  std::string token;
  std::optional<TlsContext> tls;
};

/// Reads the files that the settings name, if they have a NATS port.
Result<Access> load_access(const Settings& settings);

struct ServerInfo {
  std::string id;
  std::string name;
  Address address;
  std::size_t largest_payload = 0;
  std::uint64_t client_id = 0;
  std::string client_ip;
};

std::string info_line(const ServerInfo& info, const Access& access);

/// The defaults are those of a client that has not sent CONNECT.
struct ClientOptions {
  bool verbose = true;
  bool pedantic = true;
  bool echo = true;
  bool headers = false;
  bool no_responders = false;
  std::string token;
};

/// The message of an error is for the client.
/// What it does not mention stays as in `options`.
Result<ClientOptions> parse_connect(std::string_view json, ClientOptions options = {});

}  // namespace chordd::nats
