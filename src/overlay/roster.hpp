#pragma once

#include <map>
#include <unordered_set>

#include "core/environment.hpp"
#include "core/rights.hpp"
#include "core/signal.hpp"
#include "overlay/frame.hpp"
#include "proto/roster.pb.h"

namespace chordd {

Result<wire::RosterEntry> make_grant(const Authority& authority, const Grant& grant);
wire::RosterEntry make_revocation(const Authority& authority, const PublicKey& key);
wire::RosterEntry make_enforcement(const Authority& authority);

/// All that this peer knows the network's authority to have signed. It only grows, and what it says does not
/// depend on the order of its entries. Without a root it objects to nobody.
class Roster final : public Gate {
 public:
  enum class Merged { New, Known, Forged, NoRoom };
  enum class Source { Operator, Peer };

  /// It becomes the transport's gate.
  explicit Roster(Environment& env);
  Roster(const Roster&) = delete;
  Roster& operator=(const Roster&) = delete;
  ~Roster() override { env_.transport.gate = nullptr; }

  /// Gives a peer that has not started yet its root and its grant.
  static void plant(StateStore& storage, const std::string& network, const std::string& root,
                    const wire::RosterEntry& grant);
  /// What the stored peer has been granted under that key, by an authority that its settings allow.
  static std::optional<Grant> stored_grant(const StateStore& storage, const Settings& settings,
                                           const PublicKey& key);

  const std::string& own_grant() const override { return own_grant_; }
  const std::string& root() const override { return root_; }
  const std::string& network() const override { return network_; }
  Verdict judge(const PublicKey& key, std::string_view grant, bool has_network_key) override;
  std::string revocation_of(const PublicKey& key) const override;
  void hear_revocation(std::string_view revocation) override;

  /// True if that is this peer's root from now on, or was already.
  bool adopt(const std::string& root, Source source);
  /// This host's operator has chosen the root, rather than another peer.
  bool is_chosen() const;
  Merged merge(const wire::RosterEntry& entry);
  /// By their IDs.
  const std::map<std::uint64_t, wire::RosterEntry>& entries() const { return entries_; }
  std::uint64_t digest() const { return digest_; }

  bool enforced() const { return enforced_; }
  bool is_revoked(PeerId peer) const { return !revoked_.empty() && revoked_.contains(peer); }
  bool is_granted(PeerId peer) const { return names_.contains(peer); }
  /// Whether a link that it has been given may stay.
  bool tolerates(PeerId peer) const { return !is_revoked(peer) && (!enforced_ || is_granted(peer)); }
  /// The keys that have been granted the name, and are not revoked.
  std::vector<PublicKey> holders_of(const Name& name) const;
  /// Why that peer may not go by the name. Every key may go by its fingerprint.
  Result<void> check_name(PeerId peer, const Name& name) const;

  bool has_limited_members() const { return !rights_.empty(); }
  bool is_limited(PeerId peer) const { return has_limited_members() && rights_.contains(peer); }
  /// The limited member that has the name, or else none.
  PeerId limited_member_named(std::string_view name) const;
  /// Of a peer that has a grant. It is folded.
  const std::string& name_of(PeerId peer) const { return names_.lower_bound(peer)->second; }
  /// Only a limited member is refused anything.
  Result<void> check_right(PeerId peer, const Right& needed) const;
  /// For what no right allows.
  Result<void> check_full(PeerId peer) const;
  bool has_any_topic(PeerId peer, Access access) const;
  /// Whether the one may send the other messages, requests and streams.
  Result<void> check_sending(PeerId from, PeerId to) const;

  /// With the entries that are new, in a later turn of the event loop.
  Signal<const std::vector<wire::RosterEntry>&> grown;

 private:
  bool is_genuine(const wire::RosterEntry& entry) const;
  void take_in(const wire::RosterEntry& entry);

  Environment& env_;
  std::string root_;
  PublicKey root_key_;
  std::string network_;
  std::string own_grant_;
  std::map<std::uint64_t, wire::RosterEntry> entries_;
  std::uint64_t digest_ = 0;
  std::uint64_t stored_ = 0;
  bool enforced_ = false;
  std::unordered_set<PeerId> revoked_;
  /// Folded. A key has several only if two administrators have granted it.
  std::multimap<PeerId, std::string> names_;
  std::multimap<std::string, PublicKey> holders_;
  /// Of each limited grant. A key with several has what all of them give.
  std::multimap<PeerId, std::vector<Right>> rights_;
  std::vector<wire::RosterEntry> unannounced_;
  Timer announce_timer_;
};

}  // namespace chordd
