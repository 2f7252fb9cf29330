#include "services/selection/promotion.hpp"

namespace chordd {
namespace {
/// Reports come in all the time, and are looked at together.
constexpr Duration review_delay = 1s;
}  // namespace

Promotion::Promotion(Overlay& overlay, SelectionServer& selection_server, SuperPeerList& super_peers)
    : overlay_(overlay),
      env_(overlay.env),
      selection_server_(selection_server),
      super_peers_(super_peers),
      review_timer_(env_.clock, [this] { review(); }),
      give_up_timer_(env_.clock, [this] {
        selection_server_.pass_over(split_->promoted);
        finish();
      }) {
  if (!env_.settings.spsa_enabled) return;
  selection_server.reported.connect([this](bool news) {
    const bool too_few = super_peers_.size() < env_.settings.spsa_min_super_peers;
    if (news && too_few) {
      review();
    } else {
      review_timer_.within(review_delay);
    }
  });
  super_peers.lost.connect([this](const Contact&) { review_timer_.within(review_delay); });
  overlay.edge_peers.lost.connect([this](const Contact& contact) { on_edge_peer_lost(contact); });
}

void Promotion::review() {
  if (!overlay_.ring.member() || overlay_.edge_peers.evacuating()) return;
  const Cluster cluster = selection_server_.cluster();
  overlay_.edge_peers.set_comfortable_load(static_cast<std::size_t>(cluster.upper_bound()));
  if (split_) return;
  if (env_.now() < resting_until_) return review_timer_.by(resting_until_);
  split_ = plan_split(cluster);
  if (!split_) return;
  env_.log.info("promoting {}, for {} of {} edge peers",
                overlay_.edge_peers.all().at(split_->promoted).contact.name.text(), split_->followers.size(),
                cluster.edge_peers.size());
  overlay_.links.send(split_->promoted, wire::Promote());
  give_up_timer_.after(3 * overlay_.rpc.upkeep_timeout());
}

/// The promoted peer detaches once it is in the ring and its name points there.
void Promotion::on_edge_peer_lost(const Contact& contact) {
  if (!split_ || split_->promoted != contact.id) return;
  const PeerLinkState* remote = overlay_.links.linked(contact.id);
  if (remote != nullptr && remote->super) {
    wire::MoveTo message;
    remote->contact.encode(*message.mutable_contact());
    message.set_insist(split_->insist);
    for (const PeerId follower : split_->followers) {
      if (overlay_.edge_peers.has(follower)) overlay_.links.send(follower, message);
    }
  }
  finish();
}

void Promotion::finish() {
  const bool moves = !split_->followers.empty();
  split_.reset();
  give_up_timer_.cancel();
  resting_until_ = moves ? env_.now() + 2 * overlay_.rpc.rto() : TimePoint::min();
  review_timer_.within(moves ? review_delay : Duration::zero());
}

}  // namespace chordd
