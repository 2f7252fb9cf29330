#include "services/selection/step_down.hpp"

#include <algorithm>

namespace chordd {
namespace {
constexpr Duration round = 5s;
/// While there is plenty to do here, looking less often is enough.
constexpr Duration busy_round = 20s;
/// For which a super peer must be dispensable. If it goes at once, `grow-shrink` promotes a third more peers.
constexpr std::size_t min_rounds = 3;
constexpr std::size_t max_rounds = 10;
constexpr std::size_t hosts_asked = 3;
constexpr Duration poll_period = 50ms;
/// One in so many super peers may be stepping down at a time.
constexpr std::size_t share_at_once = 8;
}  // namespace

StepDown::StepDown(Overlay& overlay, Membership& membership, const SelectionServer& selection_server,
                   const SuperPeerList& super_peers, NameRegistry& registry, Reachability& reachability)
    : overlay_(overlay),
      env_(overlay.env),
      membership_(membership),
      selection_server_(selection_server),
      super_peers_(super_peers),
      registry_(registry),
      timer_(env_.clock, [this] { advance(); }) {
  overlay.rpc.serve(this, &StepDown::on_may_step_down);
  overlay.ring.entered.connect([this] { serve(); });
  reachability.checked.connect([this, &reachability](bool answered) {
    if (answered && reachability.verdict() == false) force();
  });
  membership.isolated.connect([this] { force(); });
}

void StepDown::force() {
  const bool leaving = state_ == State::Attaching || state_ == State::Evacuating;
  forced_ = true;
  if (!overlay_.ring.successors().empty() && !leaving) attach();
}

void StepDown::serve() {
  asking_.cancel();
  forced_ = false;
  const bool gives_up = state_ == State::Evacuating;
  state_ = State::Serving;
  if (gives_up) ended();
  if (!env_.settings.spsa_enabled || env_.settings.role != RoleSetting::Auto) return;
  rounds_left_ = min_rounds + env_.random.below(max_rounds - min_rounds + 1);
  timer_.after(env_.random.jitter(busy_round));
}

void StepDown::advance() {
  if (!overlay_.ring.member()) return;
  const bool attached = overlay_.uplink.super_peer().has_value();
  const bool late = env_.now() >= deadline_;
  if (state_ == State::Serving) return review();
  // Edge peers that are still here may be unable to reach any other super peer.
  const bool needed = !forced_ && ((late && !overlay_.edge_peers.all().empty()) || needed_for_data());
  if (state_ == State::Attaching && attached) {
    state_ = State::Evacuating;
    deadline_ = env_.now() + overlay_.rpc.upkeep_timeout();
    overlay_.edge_peers.evacuate();
    hand_over_data();
  } else if (needed || (late && !attached)) {
    overlay_.edge_peers.readmit();
    overlay_.uplink.step_off();
    return serve();
  } else if (state_ == State::Evacuating && attached && !handing_over_data() &&
             (late || overlay_.edge_peers.all().empty())) {
    registry_.hand_over();
    membership_.step_down();
    return ended();
  }
  timer_.after(poll_period);
}

void StepDown::review() {
  std::vector<Coordinate> others;
  super_peers_.for_each([&](const SuperPeer& each) {
    if (each.contact.id != overlay_.self.id()) others.push_back(each.coordinate);
  });
  const auto& predecessor = overlay_.ring.predecessor();
  if (!predecessor || overlay_.edge_peers.evacuating() ||
      !is_dispensable(selection_server_.cluster(), others))
    return serve();
  timer_.after(env_.random.jitter(round));
  if (rounds_left_ > 0) {
    --rounds_left_;
    return;
  }

  wire::MayStepDown question;
  question.set_predecessor_peer_id(raw(predecessor->id));
  question.set_successor_peer_id(raw(overlay_.ring.successors().front().id));
  state_ = State::Asking;
  timer_.cancel();
  overlay_.rpc.ask<wire::Permission>(RingId{}, question, overlay_.rpc.upkeep_timeout(), asking_,
                                     [this](const auto& permission) {
                                       if (!overlay_.ring.member()) return;
                                       if (permission && permission->granted() && !overlay_.ring.alone())
                                         return attach();
                                       state_ = State::Serving;
                                       timer_.after(env_.random.jitter(round));
                                     });
}

void StepDown::attach() {
  asking_.cancel();
  std::vector<Contact> nearest;
  for (const SuperPeer* each : super_peers_.nearest(overlay_.vivaldi.coordinate(), hosts_asked))
    nearest.push_back(each->contact);
  nearest.push_back(overlay_.ring.successors().front());
  env_.log.info("stepping down, and sending {} edge peers on", overlay_.edge_peers.all().size());
  overlay_.uplink.attach(nearest);
  state_ = State::Attaching;
  deadline_ = env_.now() + overlay_.rpc.upkeep_timeout();
  timer_.after(poll_period);
}

void StepDown::on_may_step_down(const Caller& caller, const wire::MayStepDown& question) {
  // A grant is over once the list shows that it was used.
  std::erase_if(grants_,
                [&](const Grant& each) { return each.until < env_.now() || !super_peers_.has(each.peer); });
  const auto granted_to = [&](PeerId peer) { return std::ranges::count(grants_, peer, &Grant::peer) > 0; };
  const bool allowed = super_peers_.has(caller.peer) &&
                       grants_.size() <= super_peers_.size() / share_at_once &&
                       super_peers_.size() > env_.settings.spsa_min_super_peers + grants_.size() &&
                       !granted_to(PeerId{question.predecessor_peer_id()}) &&
                       !granted_to(PeerId{question.successor_peer_id()});
  if (allowed && !granted_to(caller.peer)) {
    grants_.push_back({caller.peer, env_.now() + 3 * overlay_.rpc.upkeep_timeout()});
  }
  wire::Permission permission;
  permission.set_granted(granted_to(caller.peer));
  overlay_.rpc.reply(caller, permission);
}

}  // namespace chordd
