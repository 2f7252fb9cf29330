#pragma once

#include <cstddef>
#include <deque>
#include <map>
#include <string>
#include <vector>

#include "core/lru_map.hpp"
#include "overlay/overlay.hpp"
#include "services/naming/binding.hpp"

namespace chordd {

/// Looks names up, and remembers the answers. A stale answer costs only a bounce, after which its user asks
/// afresh.
class Resolver {
 public:
  explicit Resolver(Overlay& overlay);

  /// Null if nothing is remembered that fits the recipient's name and fingerprint.
  const Binding* cached(const Recipient& recipient);
  void forget(const Name& name) { cache_.erase(name.folded()); }
  /// Asks the name's holder.
  void resolve(const Recipient& recipient, Duration timeout, Callback<Binding> done);
  /// Asks a super peer nearby for a binding that may be stale. `found` runs only if there is one.
  void guess(const Recipient& recipient, std::function<void(const Binding&)> found);

 private:
  struct Cached {
    Binding binding;
    TimePoint expires;
  };

  struct Query {
    Recipient recipient;
    TimePoint deadline;
    Callback<Binding> done;
  };

  void ask_waiting();
  Result<Binding> interpret(const Recipient& recipient, const wire::Resolved& answer);

  Overlay& overlay_;
  LruMap<std::string, Cached> cache_;
  std::deque<Query> waiting_;
  std::size_t under_way_ = 0;
};

}  // namespace chordd
