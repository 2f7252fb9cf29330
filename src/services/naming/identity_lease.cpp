#include "services/naming/identity_lease.hpp"

#include "overlay/find_twin.hpp"

namespace chordd {
namespace {

constexpr Duration identity_renewal = 1min;
constexpr Backoff::Rule identity_retry{200ms, identity_renewal, 2};
/// Only several failed tries in a row lead to a longer pause.
constexpr Duration suspicious_pause = 2s;
/// A guess at how far a twin's version is ahead. If it is too low, the next try adds it again.
constexpr std::uint64_t presumed_lead = 1024;
constexpr std::size_t max_twin_searches = 1024;

std::optional<Contact> helper_of(const Overlay& overlay) {
  const Ring& ring = overlay.ring;
  return ring.successors().empty() ? overlay.uplink.super_peer() : ring.successors().front();
}

}  // namespace

IdentityLease::IdentityLease(Overlay& overlay, Resolver& resolver)
    : overlay_(overlay),
      env_(overlay.env),
      resolver_(resolver),
      name_(identity_name(overlay.self.id())),
      timer_(env_.clock, [this] { on_timer(); }) {
  overlay.rpc.serve(this, &IdentityLease::on_find_twin);
  overlay.rpc.serve(this, &IdentityLease::on_challenge);
  overlay.self.moved.connect([this] {
    signed_.reset();
    backoff_.reset();
    timer_.soon();
  });
}

void IdentityLease::on_rebind(const wire::Rebind& message) {
  if (in_arc(name_.ring_id(), RingId{message.after()}, RingId{message.last()})) timer_.soon();
}

/// A twin that lies on the way back takes every answer to a Bind, but that to FindTwin comes over a link. If
/// this peer is not the one to give way, it then takes the binding, so that the twin's own search finds it.
void IdentityLease::on_timer() {
  const auto helper = helper_of(overlay_);
  if (backoff_.pause() <= suspicious_pause || !helper) return bind();
  request_.cancel();
  find_twin(overlay_, *helper, overlay_.rpc.upkeep_timeout(), request_, [this](const Result<void>& searched) {
    if (searched) {
      version_ += presumed_lead;
      signed_.reset();
    }
    bind();
  });
}

void IdentityLease::bind() {
  request_.cancel();
  const auto& location = overlay_.self.location();
  if (!location || overlay_.links.twins().problem()) return;
  if (!signed_)
    signed_ =
        Binding{name_, {}, *location, overlay_.self.run(), ++version_, false, 3 * identity_renewal}.sign(
            env_.identity);
  wire::Bind question;
  *question.mutable_binding() = *signed_;
  question.set_renewal(true);
  overlay_.rpc.ask<wire::BindResult>(name_.ring_id(), question, overlay_.rpc.upkeep_timeout(), request_,
                                     [this](const auto& result) { on_bound(result); });
}

void IdentityLease::on_bound(const Result<wire::BindResult>& result) {
  if (!result) return timer_.within(backoff_.grow(identity_retry));
  const auto other = result->outcome() == wire::BindResult::OUTDATED
                         ? Binding::verify(result->current(), env_.identity)
                         : std::nullopt;
  if (other && other->key == env_.identity.public_key()) return look_behind(*other);
  backoff_.reset();
  overlay_.links.twins().establish();
  timer_.within(env_.random.jitter(identity_renewal));
}

/// The binding is that of a run which has ended, or of a twin.
void IdentityLease::look_behind(const Binding& other) {
  const auto supersede = [this, version = other.version](const Result<void>& searched) {
    if (searched) {
      version_ = std::max(version_, version);
      signed_.reset();
    }
    timer_.within(searched ? backoff_.pause() : identity_retry.first + backoff_.pause());
    backoff_.grow(identity_retry);
  };
  const auto helper = helper_of(overlay_);
  if (!helper) return supersede({});
  find_twin(overlay_, *helper, overlay_.rpc.upkeep_timeout(), request_, supersede);
}

void IdentityLease::on_find_twin(const Caller& caller, const wire::FindTwin& question) {
  const PeerLinkState* remote = overlay_.links.linked(caller.peer);
  if (remote == nullptr || caller.origin) return;
  if (searches_ == max_twin_searches) {
    ++env_.counters.entries_refused;
    return overlay_.rpc.reply(caller, wire::Ruling());
  }
  wire::Challenge challenge;
  challenge.set_peer_id(raw(caller.peer));
  challenge.set_run(remote->run);
  challenge.set_newcomer(question.challenge().newcomer());
  challenge.set_age_ms(question.challenge().age_ms());
  challenge.set_seen_at(remote->seen_at.host);
  ++searches_;
  resolver_.resolve(
      {identity_name(caller.peer)}, overlay_.rpc.rto(),
      [this, caller, challenge](const Result<Binding>& binding) {
        --searches_;
        if (!binding || binding->location.peer != caller.peer || binding->incarnation == challenge.run())
          return overlay_.rpc.reply(caller, wire::Ruling());
        pass_on(caller, binding->location.ring_id, challenge);
      });
}

void IdentityLease::on_challenge(const Caller& caller, const wire::Challenge& question) {
  const PeerId peer{question.peer_id()};
  if (peer == overlay_.self.id()) return overlay_.rpc.reply(caller, overlay_.links.twins().rule_on(question));
  const PeerLinkState* remote = overlay_.edge_peers.has(peer) ? overlay_.links.linked(peer) : nullptr;
  if (remote == nullptr || remote->run == question.run() || question.ByteSizeLong() > limits::kib)
    return overlay_.rpc.reply(caller, wire::Ruling());
  pass_on(caller, remote->contact, question);
}

void IdentityLease::pass_on(const Caller& caller, Rpc::Addressee to, const wire::Challenge& challenge) {
  overlay_.rpc.ask<wire::Ruling>(std::move(to), challenge, overlay_.rpc.rto(),
                                 [this, caller](const Result<wire::Ruling>& ruling) {
                                   overlay_.rpc.reply(caller, ruling ? *ruling : wire::Ruling());
                                 });
}

}  // namespace chordd
