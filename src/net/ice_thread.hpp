#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <vector>

#include "core/nat_traversal.hpp"
#include "net/descriptor.hpp"
#include "net/event_loop.hpp"

namespace chordd {

/// Runs libnice on a thread of its own, so that GLib never holds up the peer's loop. It must outlive its
/// sessions.
class IceThread {
 public:
  /// Called on the peer's loop.
  using Connected = std::function<void(Descriptor socket, const Address& remote)>;

  /// Throws std::system_error if threads or descriptors are short.
  explicit IceThread(EventLoop& loop);
  IceThread(const IceThread&) = delete;
  IceThread& operator=(const IceThread&) = delete;
  ~IceThread();

  std::unique_ptr<IceSession> start(bool controlling, std::vector<Address> local,
                                    const std::optional<Address>& stun_server,
                                    NatTraversal::Gathered gathered, Connected connected);

 private:
  class Session;
  struct Parts;

  std::unique_ptr<Parts> parts_;
};

}  // namespace chordd
