#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <vector>

#include "overlay/long_link_policy.hpp"
#include "overlay/ring.hpp"

namespace chordd {

/// Keeps links to the owners of the IDs that the policy names. An owner knows who points at it and speaks
/// up when an ID passes to another peer, so a calm ring needs no polling.
class LongLinks {
 public:
  LongLinks(Environment& env, Self& self, Links& links, Ring& ring);

  /// The peers that routes may use.
  const std::vector<Contact>& contacts() const { return contacts_; }
  /// Whichever of the two drew it.
  bool links_to(PeerId peer) const { return outgoing_.contains(peer) || incoming_.contains(peer); }
  const LongLinkPolicy::Traits& traits() const { return traits_; }
  /// The ring IDs that a neighbour has links to, as far as it has said.
  const std::vector<RingId>& beyond(PeerId neighbour) const;

  std::function<void(RingId, Callback<Contact>)> find_owner;
  /// The contacts are new.
  Signal<> changed;

 private:
  struct Slot {
    std::optional<Contact> owner;
    bool searching = false;
  };

  struct Link {
    Contact contact;
    std::vector<RingId> ids;
    Hold hold;
    /// For incoming links, which their peer renews.
    TimePoint expires = never;
  };

  void on_long_link(const Contact& from, const wire::LongLink& message);
  void on_refusal(const Contact& from, const wire::LongLinkRefusal& message);
  void on_lookahead(const Contact& from, const wire::Lookahead& message);
  void on_vacated(PeerId peer);
  void on_interrupted(PeerId peer);
  void on_renewal();

  void review();
  void search(RingId target);
  void update_outgoing();
  void update_contacts();
  void announce(PeerId peer, const std::vector<RingId>& ids);
  void refuse(PeerId peer, const std::vector<RingId>& ids, bool full);
  void refuse_foreign(Link& link);
  void share_lookahead();

  Environment& env_;
  Self& self_;
  Links& links_;
  Ring& ring_;
  std::unique_ptr<LongLinkPolicy> policy_;
  LongLinkPolicy::Traits traits_;

  std::map<RingId, Slot> slots_;
  std::map<PeerId, Link> outgoing_;
  std::map<PeerId, Link> incoming_;
  std::map<PeerId, std::vector<RingId>> beyond_;
  std::vector<Contact> contacts_;
  Timer review_timer_;
  Timer renewal_timer_;
  Timer lookahead_timer_;
};

}  // namespace chordd
