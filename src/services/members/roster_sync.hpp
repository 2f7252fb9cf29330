#pragma once

#include "core/lru_map.hpp"
#include "overlay/overlay.hpp"
#include "services/members/rights_filter.hpp"

namespace chordd {

/// Keeps the rosters of linked peers alike, and makes this peer's links and frames obey its own.
class RosterSync {
 public:
  explicit RosterSync(Overlay& overlay);

  /// Set once this peer has learnt that it is shut out.
  std::optional<Error> problem() const;

 private:
  void on_grown(const std::vector<wire::RosterEntry>& fresh);
  void send_digest(PeerId to);
  void send_entries(PeerId to, std::vector<const wire::RosterEntry*> entries);
  void on_digest(const Contact& from, const wire::RosterDigest& message);
  void on_index(const Contact& from, const wire::RosterIndex& message);
  void on_entries(const Contact& from, const wire::RosterEntries& message);
  void on_ask_readiness(const Caller& caller, const wire::AskReadiness& question);
  bool passes(PeerId from, const wire::Header& header);
  bool may_relay(PeerId peer);
  bool is_own_envelope(PeerId from, const std::string& meta) const;

  Overlay& overlay_;
  Roster& roster_;
  RightsFilter filter_;
  /// A super peer that has stepped down still passes on what was under way.
  LruMap<PeerId, TimePoint> relays_until_{1024};
};

}  // namespace chordd
