#pragma once

#include <map>
#include <set>

#include "core/lru_map.hpp"
#include "core/signal.hpp"
#include "services/messaging/outbox.hpp"

namespace chordd {

inline Error no_subscriber() {
  return {ErrorCode::NoListener, "nobody subscribes to that topic"};
}

/// Multicasts to subscribers at the pace of the fastest. One that falls behind is not waited for, and once it
/// is far behind it misses publications.
class Fanout {
 public:
  struct Options {
    /// Falling behind is counted for each, so that one slow program costs the others at its peer nothing.
    std::string topic;
    /// This peer is the fastest subscriber.
    bool served_here = false;
    /// It is worth a round trip to learn that nobody has taken it.
    bool has_request = false;
  };

  struct Outcome {
    /// It names no subscriber, and fails only if the frame never left.
    chord::Receipt receipt;
    /// Set if it is certain that nobody has taken the frame, or will.
    std::optional<Error> refusal{};
  };

  using Done = std::function<void(const Outcome&)>;

  Fanout(Overlay& overlay, Outbox& outbox);

  void send(SendRequest request, Options options, Done done);
  /// It seems to have stopped or to be cut off, and has not been heard since.
  bool is_absent(const std::string& name);
  void note_present(const std::string& name) { absent_.erase(name); }

  /// That peer has not answered, or had no listener for anything in a frame.
  Signal<const std::string&> doubtful;

 private:
  /// It exists while something is unsettled.
  struct Backlog {
    std::size_t unsettled_bytes = 0;
    /// It is not waited for until it has caught up.
    bool lagging = false;
  };

  struct PeerBacklog {
    std::map<std::string, Backlog> topics;
    std::size_t unsettled_bytes = 0;
    std::size_t lagging_topics = 0;
  };

  struct PendingSend;

  Backlog backlog_of(const std::string& name, const std::string& topic) const;
  void note_lagging(const std::string& name, const std::string& topic);
  void on_settled(PendingSend& pending, const std::string& name, const Result<void>& fate);
  void release(PendingSend& pending, const std::string& name);

  Overlay& overlay_;
  Outbox& outbox_;
  std::map<std::string, PeerBacklog> backlogs_;
  LruMap<std::string, bool> absent_;
  /// Of bundles that only laggards still need.
  std::size_t lagging_bytes_ = 0;
};

}  // namespace chordd
