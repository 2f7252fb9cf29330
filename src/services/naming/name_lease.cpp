#include "services/naming/name_lease.hpp"

#include "core/text.hpp"

namespace chordd {
namespace {
constexpr int renewals_per_lease = 3;
constexpr int rtos_per_lease = 8;
constexpr Duration retry_after_failure = 200ms;
constexpr Duration retry_after_refusal = 5s;
/// When a whole network starts at once, several rings form and merge, and a name may be dropped among them.
constexpr Duration first_renewal = 3s;
}  // namespace

NameLease::NameLease(Overlay& overlay, PersistentState& persistent_state)
    : overlay_(overlay),
      env_(overlay.env),
      persistent_state_(persistent_state),
      name_(overlay.self.contact().name),
      incarnation_(env_.random.nonzero()),
      version_(persistent_state.first_version()),
      lease_(env_.settings.naming_lease),
      timer_(env_.clock, [this] { bind(); }),
      renewal_timer_(env_.clock, [this] { on_renewal_due(); }) {
  overlay.broadcaster.on(this, &NameLease::on_rebind);
  overlay.router.on_kind(wire::Outranked::KIND, [this](const Arrival& arrival) { on_outranked(arrival); });
  overlay.self.moved.connect([this] {
    signed_.reset();
    timer_.soon();
  });
  overlay.roster.grown.connect([this](const auto& /*entries*/) {
    if (problem_ || !overlay_.roster.check_name(overlay_.self.id(), name_)) timer_.soon();
  });
  overlay.links.woke.connect([this] { timer_.soon(); });
}

wire::SignedBinding NameLease::sign(const Name& name, std::uint64_t incarnation, bool released) {
  const Location location = overlay_.self.location().value_or(Location{});
  return Binding{name, {}, location, incarnation, ++version_, released, lease_}.sign(env_.identity);
}

void NameLease::submit(const Name& name, const wire::SignedBinding& binding, bool renewal, Duration timeout,
                       CancelScope& scope, const Callback<void>& done) {
  if (const auto allowed = overlay_.roster.check_name(overlay_.self.id(), name); !allowed)
    return overlay_.deferred.call(done, allowed);
  wire::Bind question;
  *question.mutable_binding() = binding;
  question.set_renewal(renewal);
  overlay_.rpc.ask<wire::BindResult>(name.ring_id(), question, timeout, scope, [=, this](const auto& result) {
    done(result ? interpret(name, *result) : result.error());
  });
}

Result<void> NameLease::interpret(const Name& name, const wire::BindResult& result) {
  if (result.outcome() == wire::BindResult::BOUND) return {};
  if (result.outcome() == wire::BindResult::FULL) {
    return make_error(ErrorCode::Overloaded, "the super peer that would hold the name {} has no room for it",
                      quote(name.text()));
  }
  const auto current = Binding::verify(result.current(), env_.identity);
  if (!current || current->name != name) return Error{ErrorCode::Failed, "the answer was malformed"};
  if (current->key != env_.identity.public_key()) {
    return make_error(ErrorCode::NameTaken,
                      "the name {} is taken: it is in use by the key {}; choose another", quote(name.text()),
                      current->key.fingerprint());
  }
  // A state directory restored from a backup starts from a lower version than the network remembers.
  version_ = std::max(version_, current->version);
  return Error{ErrorCode::Failed, "this key had bound the name before; try again"};
}

/// On very slow links a renewal takes long, and the lease must outlast a few of them.
Duration NameLease::lease_needed() const {
  return std::max(env_.settings.naming_lease, rtos_per_lease * overlay_.rpc.rto());
}

/// Goes by the links as they are now, so that a lease made long by one slow moment is not renewed slowly.
void NameLease::on_renewal_due() {
  const Duration age = env_.now() - bound_when_;
  if (2 * renewals_per_lease * age < std::min(lease_, lease_needed())) {
    renew_later();
  } else {
    bind();
  }
}

void NameLease::renew_later() {
  renewal_timer_.after(env_.random.jitter(env_.settings.naming_lease / renewals_per_lease));
}

void NameLease::bind() {
  binding_.cancel();
  if (!wanted_ || !overlay_.self.location()) return;
  const Duration needed = lease_needed();
  if (needed > lease_ || 2 * needed < lease_) {
    lease_ = needed == env_.settings.naming_lease ? needed : scaled(needed, 1.5);
    signed_.reset();
  }
  if (!signed_) signed_ = sign(name_, incarnation_, false);
  submit(name_, *signed_, held_, overlay_.rpc.upkeep_timeout(), binding_,
         [this, location = *overlay_.self.location()](const Result<void>& result) {
           on_bound(result, location);
         });
}

void NameLease::on_bound(const Result<void>& result, const Location& location) {
  if (result) {
    if (problem_) env_.log.info("the name {} is now this peer's", quote(name_.text()));
    if (!held_) timer_.within(env_.random.jitter(first_renewal));
    held_ = true;
    bound_at_ = location;
    problem_.reset();
    overlay_.self.set_name(name_);
    bound_when_ = env_.now();
    renew_later();
    return changed();
  }
  const ErrorCode code = result.error().code;
  if (code == ErrorCode::Failed) signed_.reset();
  if (code != ErrorCode::NameTaken && code != ErrorCode::Overloaded)
    return timer_.within(retry_after_failure);

  timer_.within(env_.random.jitter(retry_after_refusal));
  if (problem_ && problem_->code == code) return;
  env_.log.error("{}", result.error().message);
  problem_ = result.error();
  held_ = false;
  // Messages that others still address to the old binding must not arrive here.
  incarnation_ = env_.random.nonzero();
  signed_.reset();
  overlay_.self.set_name(Name::of(env_.identity.public_key()));
  if (code == ErrorCode::NameTaken) conflict(name_);
  changed();
}

void NameLease::rename(const Name& name, Duration timeout, const Callback<void>& done) {
  if (!name.available_to(env_.identity.public_key())) {
    return overlay_.deferred.call(
        done, invalid("{} is shaped like a fingerprint, and belongs to that key", quote(name.text())));
  }
  if (const auto allowed = overlay_.roster.check_name(overlay_.self.id(), name); !allowed)
    return overlay_.deferred.call(done, allowed);
  if (renaming_)
    return overlay_.deferred.call(done, Error{ErrorCode::Overloaded, "another rename is under way"});
  const std::uint64_t incarnation = env_.random.nonzero();
  if (!wanted_ || name == name_) {
    // Only the spelling changes, or there is no network to ask.
    if (wanted_ && problem_) return overlay_.deferred.call(done, *problem_);
    adopt(name, wanted_ ? incarnation_ : incarnation);
    return overlay_.deferred.call(done, Result<void>());
  }
  renaming_ = true;
  submit(name, sign(name, incarnation, false), false, timeout, other_requests_,
         [=, this](const Result<void>& result) {
           renaming_ = false;
           if (!result) return done(result);
           const auto finish = [done](const Result<void>&) { done({}); };
           const Name old = name_;
           const bool had_old = std::exchange(held_, wanted_);
           adopt(name, incarnation);
           if (had_old) {
             submit(old, sign(old, 0, true), true, overlay_.rpc.rto() * 4, other_requests_, finish);
           } else {
             finish({});
           }
         });
}

void NameLease::adopt(const Name& name, std::uint64_t incarnation) {
  name_ = name;
  incarnation_ = incarnation;
  problem_.reset();
  signed_.reset();
  persistent_state_.set_name(name);
  overlay_.self.set_name(name);
  bind();
  changed();
}

void NameLease::release() {
  wanted_ = false;
  binding_.cancel();
  signed_.reset();
  held_ = false;
  changed();
  // Also a name whose binding has been sent but not confirmed.
  releasing_ = !problem_ && overlay_.self.location();
  if (!releasing_) return;
  submit(name_, sign(name_, 0, true), true, overlay_.rpc.rto() * 4, other_requests_,
         [this](const Result<void>&) { releasing_ = false; });
}

void NameLease::resume() {
  wanted_ = true;
  timer_.soon();
}

void NameLease::on_outranked(const Arrival& arrival) {
  wire::Outranked message;
  const auto other =
      parse(message, arrival.payload.view()) ? Binding::verify(message.by(), env_.identity) : std::nullopt;
  if (!other) {
    ++env_.counters.frames_malformed;
    return;
  }
  if (other->key != env_.identity.public_key() || other->name != name_) return;
  if (other->incarnation == incarnation_ || other->version < version_) return;
  version_ = other->version;
  signed_.reset();
  timer_.soon();
}

void NameLease::on_rebind(const wire::Rebind& message) {
  if (in_arc(name_.ring_id(), RingId{message.after()}, RingId{message.last()})) timer_.within(10ms);
  rebound(message);
}

}  // namespace chordd
