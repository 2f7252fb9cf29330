#pragma once

#include <cstdint>
#include <functional>
#include <map>

#include "core/lru_map.hpp"
#include "overlay/ring.hpp"

namespace chordd {

/// Direct links to the super peers that this one, or its edge peers, keep sending to.
///
/// A shortcut would let frames overtake those still going round the ring. So once its link is open, a fence
/// is sent the long way, and frames wait until it has arrived.
class Shortcuts {
 public:
  struct Way {
    /// Null if the frame is to go round the ring.
    const Contact* direct = nullptr;
    bool wait = false;
  };

  Shortcuts(Environment& env, Links& links, Ring& ring);

  Way way_to(RingId id) const;
  /// A program's message has set out for the super peer at this ID.
  void note_traffic(RingId id) { note(id, env_.settings.ring_shortcuts); }
  /// Likewise a request to the store. Those go to every super peer, so they get half of the pool.
  void note_request(RingId id) { note(id, env_.settings.ring_shortcuts / 2); }
  bool links_to(PeerId peer) const;

  /// Finds the owner of an ID by the ring, in the lane given.
  std::function<void(RingId, Lane, Callback<Contact>)> find_owner;
  /// Frames that waited may go.
  Signal<> released;

 private:
  enum class State { Finding, Dialling, Fencing, Open };

  struct Shortcut {
    State state = State::Finding;
    Contact contact;
    Hold hold;
    TimePoint last_used;
  };

  void note(RingId id, std::size_t most);
  bool make_room(std::size_t most);
  void on_found(RingId id, const Result<Contact>& owner);
  void fence(RingId id, Shortcut& shortcut);
  void close_if(const std::function<bool(const Shortcut&)>& condition);

  Environment& env_;
  Links& links_;
  std::map<RingId, Shortcut> pool_;
  /// For IDs without a shortcut: until when another message counts as steady traffic.
  LruMap<std::uint64_t, std::optional<TimePoint>> recent_;
  Timer idle_timer_;
};

}  // namespace chordd
