#pragma once

#include <filesystem>
#include <memory>
#include <optional>

#include "core/environment.hpp"
#include "core/memory_disk.hpp"
#include "net/event_loop.hpp"
#include "net/tls_cryptography.hpp"
#include "net/tls_transport.hpp"
#include "net/udp_traversal.hpp"
#include "node/server/api_server.hpp"
#include "storage/state_directory.hpp"

namespace chordd {

/// A peer on real sockets and a real disk, with its local API. It runs on whichever thread calls `run`.
class Host {
 public:
  /// Takes the state directory, the port and the socket, but joins nothing yet. Directory and socket may be
  /// unset.
  static Result<std::unique_ptr<Host>> open(Settings settings, Log::Sink sink);

  ~Host();

  /// Until the peer has left after `shut_down`.
  void run();
  void shut_down();
  /// From the file given, or else the one in use. On failure the old keys stay.
  Result<std::size_t> reload_keys(const std::string& file);
  /// Frees what the store keeps for speed; see SqliteDisk::rest.
  void rest();
  void bar(std::vector<std::string> fingerprints);

  EventLoop& loop() { return loop_; }
  Log& log() { return log_; }
  Peer& peer() { return *peer_; }
  ApiServer& api() { return *api_; }
  /// Empty in an open network.
  const std::filesystem::path& key_file() const { return key_file_; }

 private:
  Host(Settings settings, Log::Sink sink);
  Result<void> open_state();
  Result<void> open_api_socket();
  Result<void> open_peer();
  bool is_member() const;
  Result<NetworkKeys> load_keys(const Settings& settings);
  Result<NetworkKeys> load_first_keys();
  void open_authority();

  Settings settings_;
  Log log_;
  Counters counters_;
  EventLoop loop_;
  std::optional<StateDirectory> directory_;
  std::optional<KeyPair> identity_;
  std::unique_ptr<StateStore> storage_;
  MemoryDisk::Contents records_in_memory_;
  std::unique_ptr<RecordBackend> disk_;
  std::filesystem::path key_file_;
  std::optional<Random> random_;
  std::optional<TlsTransport> transport_;
  std::optional<TlsCryptography> cryptography_;
  std::optional<UdpTraversal> traversal_;
  std::optional<Environment> environment_;
  std::optional<Peer> peer_;
  std::optional<ApiServer> api_;
  std::optional<Listener> api_listener_;
};

}  // namespace chordd
