#pragma once

#include <functional>
#include <memory>

#include "core/address.hpp"
#include "net/descriptor.hpp"
#include "net/host_lookup.hpp"

namespace chordd {

/// Opens one TCP connection. A host name is resolved off the loop, and its addresses are tried in a staggered
/// race. Destroying it cancels; `done` never runs from inside the constructor, and may destroy it.
/// It fails with Overloaded if the cause is a shortage on this host.
class Dial {
 public:
  /// Says for an IP address whether the path there needs small segments.
  using NeedsSmall = std::function<bool(const std::string& host)>;

  Dial(EventLoop& loop, const Address& address, NeedsSmall needs_small,
       std::function<void(Result<Descriptor>)> done);
  Dial(const Dial&) = delete;
  Dial& operator=(const Dial&) = delete;
  ~Dial();

 private:
  class Race;
  std::shared_ptr<Race> race_;
  HostLookup lookup_;
};

}  // namespace chordd
