#include "peer/graceful_shutdown.hpp"

#include "peer/peer.hpp"

namespace chordd {
namespace {

constexpr Duration poll_period = 5ms;

}  // namespace

GracefulShutdown::GracefulShutdown(Peer& peer) : peer_(peer), timer_(peer.env.clock, [this] { poll(); }) {}

void GracefulShutdown::begin(std::function<void()> done) {
  if (!under_way()) enter(Step::FinishSending);
  waiters_.push_back(std::move(done));
}

void GracefulShutdown::enter(Step step) {
  Overlay& overlay = peer_.overlay;
  Duration longest = 1s + std::min<Duration>(overlay.rpc.rto(), 2s);
  switch (step) {
    case Step::FinishSending:
      // At once, so that peers that are told to leave together do not hand over to each other.
      peer_.ranges.succession.begin(true);
      break;
    case Step::HandOverData:
      longest = limits::max_hand_over;
      break;
    case Step::HandOver:
      if (!sent_all()) peer_.env.log.warning("leaving although some messages have no receipt yet");
      peer_.discovery.known_peers.save();
      peer_.messaging.mailbox.flush();
      peer_.channels.sessions.fail_all({ErrorCode::NotConnected, "this peer has left the network"});
      peer_.naming.lease.release();
      if (!overlay.ring.alone()) overlay.edge_peers.evacuate();
      break;
    case Step::PassOnStragglers:
      peer_.messaging.mailbox.flush();
      peer_.naming.registry.hand_over();
      longest = overlay.ring.member() ? std::min(longest, 20ms + 2 * overlay.links.typical_rtt()) : 0s;
      peer_.membership.own.stop();
      break;
    case Step::CloseLinks:
      overlay.links.link_sessions().shut();
      break;
  }
  step_ = step;
  step_deadline_ = peer_.env.now() + longest;
  timer_.soon();
}

bool GracefulShutdown::step_done() const {
  Overlay& overlay = peer_.overlay;
  switch (step_) {
    case Step::FinishSending:
      return sent_all() || !overlay.self.location();
    case Step::HandOverData:
      return !peer_.ranges.succession.under_way();
    case Step::HandOver:
      return !overlay.self.location() ||
             (!peer_.naming.lease.releasing() && (overlay.ring.alone() || overlay.edge_peers.all().empty()));
    case Step::PassOnStragglers:
      return false;
    case Step::CloseLinks:
      break;
  }
  return overlay.links.link_sessions().idle();
}

bool GracefulShutdown::sent_all() const {
  return peer_.pubsub.dispatcher.idle() && peer_.messaging.outbox.idle() && peer_.channels.outbox.idle() &&
         peer_.channels.sessions.drained();
}

void GracefulShutdown::poll() {
  if (!step_done() && peer_.env.now() < step_deadline_) return timer_.after(poll_period);
  if (step_ != Step::CloseLinks) return enter(static_cast<Step>(static_cast<int>(step_) + 1));
  peer_.progressed();
  for (const auto& done : std::exchange(waiters_, {})) done();
}

}  // namespace chordd
