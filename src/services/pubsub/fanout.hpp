#pragma once

#include <map>
#include <set>

#include "core/lru_map.hpp"
#include "services/messaging/outbox.hpp"

namespace chordd {

/// Multicasts to subscribers at the pace of the fastest. One that falls behind is not waited for, and once it
/// is far behind it misses publications.
class Fanout {
 public:
  Fanout(Overlay& overlay, Outbox& outbox);

  /// Like Outbox::send, but the receipt names no subscriber. Falling behind is counted for each `topic`, so
  /// that one slow program costs the others at its peer nothing. With `served_here`, this peer is the
  /// fastest.
  void send(SendRequest request, std::string_view topic, bool served_here, Outbox::Done done);
  /// It seems to have stopped or to be cut off.
  bool is_absent(const std::string& name);
  void note_present(const std::string& name) { absent_.erase(name); }

 private:
  /// It exists while something is unsettled.
  struct Backlog {
    std::size_t unsettled_bytes = 0;
    /// It is not waited for until it has caught up.
    bool lagging = false;
  };

  struct PendingSend;

  void on_settled(PendingSend& pending, const std::string& name, const Result<void>& fate);
  void release(PendingSend& pending, const std::string& name);

  Overlay& overlay_;
  Outbox& outbox_;
  /// By subscriber and topic.
  std::map<std::pair<std::string, std::string>, Backlog> backlogs_;
  /// Since when.
  LruMap<std::string, TimePoint> absent_;
  /// Of bundles that only laggards still need.
  std::size_t lagging_bytes_ = 0;
};

}  // namespace chordd
