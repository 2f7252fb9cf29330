#pragma once

#include <atomic>
#include <memory>

#include "node/client/blocking_connection.hpp"
#include "ports/local_end.hpp"
#include "ports/ports.hpp"

namespace chordd::ports {

/// Gives each connection a thread, so that none holds up another.
class Connections {
 public:
  static constexpr std::size_t limit = 2048;

  /// The work owns all that it uses, since it may outlive this.
  Result<void> start(std::function<void()> work);

 private:
  std::shared_ptr<std::atomic<std::size_t>> count_ = std::make_shared<std::atomic<std::size_t>>(0);
};

using DaemonLine = std::unique_ptr<BlockingConnection>;

Result<DaemonLine> dial_daemon(const Options& options);
/// A new connection to the daemon, which has answered the request with a stream.
Result<DaemonLine> open_stream(const api::Request& request, const Options& options);
/// Relays the connection, and logs its beginning and its end under that label.
void carry(const LocalEnd& local, BlockingConnection& daemon, const std::string& label,
           const Options& options);

}  // namespace chordd::ports
