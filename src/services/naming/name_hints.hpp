#pragma once

#include "core/lru_map.hpp"
#include "overlay/overlay.hpp"
#include "services/naming/binding.hpp"

namespace chordd {

/// Keeps copies of each binding at places all round the ring. Neighbours in the ring are near each other, so
/// one of those is near any sender, and a first message need not wait for a holder on the other side of the
/// world. A hint is worth as much as a cached binding: the holder is asked all the same.
class NameHints {
 public:
  explicit NameHints(Overlay& overlay);

  /// Empty if the holder is as near as any hint.
  static std::optional<RingId> nearest_place(const Overlay& overlay, const Name& name);
  /// The holder calls this with each binding that it accepts. Few are sent.
  void spread(const Binding& binding, const wire::SignedBinding& proof);
  /// Null if there is none. It has not been verified.
  const wire::SignedBinding* find(const Name& name);

 private:
  struct Kept {
    wire::SignedBinding proof;
    TimePoint expires;
  };

  struct Spread {
    Location location;
    std::uint64_t incarnation = 0;
    TimePoint again_at = TimePoint::min();
    TimePoint hints_expire = TimePoint::min();
  };

  void on_hint(const Arrival& arrival);

  Overlay& overlay_;
  /// Both by the folded name.
  LruMap<std::string, Kept> kept_;
  LruMap<std::string, Spread> spread_;
};

}  // namespace chordd
