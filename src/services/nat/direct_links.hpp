#pragma once

#include <map>
#include <memory>
#include <optional>

#include "core/lru_map.hpp"
#include "proto/direct.pb.h"
#include "services/nat/direct_path.hpp"
#include "services/nat/nat_detector.hpp"
#include "services/nat/reachability.hpp"

namespace chordd {

/// Opens links between edge peers with steady traffic: by TCP if either can be dialled, and else by ICE.
class DirectLinks {
 public:
  DirectLinks(Overlay& overlay, const Reachability& reachability, NatDetector& nat);

  /// Something of a program's has set out for this peer.
  void note_traffic(const Location& location);
  bool links_to(PeerId peer) const { return open_.contains(peer); }

 private:
  struct History {
    TimePoint first = never;
    TimePoint last = TimePoint::min();
    int frames = 0;
    /// Attempts that came to nothing, and links that did not last.
    int failures = 0;
    int short_lives = 0;
    /// Turn about, since an address that the super peers can dial may be closed to this peer.
    bool straight_to_ice = false;
    TimePoint not_before = TimePoint::min();
  };

  struct Attempt {
    Attempt(Clock& clock, std::function<void()> on_deadline) : deadline(clock, std::move(on_deadline)) {}

    std::uint64_t id = 0;
    bool own = false;
    Location location;
    /// Empty until the other peer has said it.
    Name name;
    Hold dialling;
    CancelScope requests;
    std::unique_ptr<IceSession> ice;
    std::optional<IceDescription> description;
    Timer deadline;
  };

  struct Open {
    std::unique_ptr<DirectPath> path;
    Name name;
    Hold hold;
    TimePoint since;
  };

  bool divert(wire::Header& header, const Payload& payload);
  bool has_room() const;
  Attempt& begin(const Location& location, std::uint64_t id, bool own);
  wire::Meet introduction(const Attempt& attempt) const;
  void ask(Attempt& attempt);
  void on_answer(Attempt& attempt, const Result<wire::Meet>& answer);
  void gather(Attempt& attempt, std::function<void(Attempt&)> then);
  void on_meet(const Caller& caller, const wire::Meet& question);
  void answer_ice(const Caller& caller, Attempt& attempt, const wire::Meet& question);
  void on_fence(const Caller& caller, const wire::Fence& question);
  void on_mark(const Contact& from, const wire::Mark& message);
  void echo(PeerId peer, std::uint64_t serial);
  void open(PeerId peer);
  void give_up(PeerId peer, std::string_view why, int failures = 1);
  void close(PeerId peer, bool failed);
  void review();

  Overlay& overlay_;
  Environment& env_;
  const Reachability& reachability_;
  NatDetector& nat_;
  LruMap<PeerId, History> histories_;
  std::map<PeerId, Attempt> attempts_;
  std::map<PeerId, Open> open_;
  Timer review_timer_;
};

}  // namespace chordd
