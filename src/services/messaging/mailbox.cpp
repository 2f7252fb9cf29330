#include "services/messaging/mailbox.hpp"

#include "core/destination.hpp"
#include "core/limits.hpp"
#include "core/timing.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_senders = 65'536;
constexpr std::size_t max_fates = 32'768;
constexpr Duration gathering_time = 20ms;
/// A sender's window must not run dry for want of receipts.
constexpr std::size_t gathering_bytes = limits::send_window / 16;

std::string_view channel_of(const wire::Envelope& envelope) {
  return envelope.channel().empty() ? std::string_view(chord::default_channel) : envelope.channel();
}

std::uint64_t predecessor_in(const wire::Envelope& envelope, PeerId recipient) {
  for (int i = 0; i < std::min(envelope.other_peers_size(), envelope.other_afters_size()); ++i) {
    if (envelope.other_peers(i) == raw(recipient)) return envelope.other_afters(i);
  }
  return envelope.after();
}

wire::Receipts receipts_for(const Arrival& arrival, std::uint64_t run) {
  wire::Receipts receipts;
  receipts.set_run(run);
  receipts.set_incarnation(arrival.target.tag());
  return receipts;
}

}  // namespace

Result<void> outcome_of(wire::Fate fate, const std::string& who) {
  switch (fate) {
    case wire::FATE_DELIVERED:
      return {};
    case wire::FATE_NO_LISTENER:
      return make_error(ErrorCode::NoListener,
                        "nobody is listening on that channel at {}; run 'chordctl recv' there", who);
    case wire::FATE_OVERLOADED:
      return make_error(ErrorCode::Overloaded, "the program at {} is not keeping up", who);
    case wire::FATE_TOO_LARGE:
      return make_error(ErrorCode::TooLarge, "the message is over the size limit of {}", who);
    default:
      return make_error(ErrorCode::Failed, "{} refused the message", who);
  }
}

Mailbox::Mailbox(Overlay& overlay, const NameLease& name_lease)
    : overlay_(overlay),
      env_(overlay.env),
      name_lease_(name_lease),
      senders_(max_senders),
      flush_timer_(env_.clock, [this] { flush(); }),
      held_timer_(env_.clock,
                  [this] { release([&](const Held& held) { return held.until <= env_.now(); }); }),
      sweep_timer_(env_.clock, [this] { sweep(); }) {
  overlay.router.on_kind(wire::Envelope::KIND, [this](const Arrival& arrival) { on_bundle(arrival); });
  overlay.router.on_kind(wire::Inquiry::KIND, [this](const Arrival& arrival) { on_inquiry(arrival); });
  overlay.broadcaster.on_kind(wire::Envelope::KIND, std::bind_front(&Mailbox::on_broadcast, this));
}

Mailbox::Sender& Mailbox::sender(const SenderId& id) {
  return senders_.obtain(id);
}

bool Mailbox::addressed_here(const Arrival& arrival) const {
  return arrival.target.tag() == 0 || arrival.target.tag() == name_lease_.incarnation();
}

Reception Mailbox::accept(const wire::Envelope& envelope, const Payload& bundle) {
  const auto scope =
      static_cast<chord::Scope>(std::min(envelope.scope(), static_cast<std::uint32_t>(chord::Scope::Stream)));
  const std::string_view channel = channel_of(envelope);
  if (scope == chord::Scope::Topic && check_label("name", envelope.from()) && check_label("channel", channel))
    return deliver_publications(envelope, channel, bundle);
  if (scope == chord::Scope::Topic || scope == chord::Scope::Stream || !envelope.topic().empty()) {
    ++env_.counters.frames_malformed;
    return {wire::FATE_MALFORMED};
  }
  return {hand_over({envelope.from(), channel, scope, bundle}), std::string(channel)};
}

wire::Fate Mailbox::hand_over(const Delivery& delivery) {
  const auto largest = largest_in_bundle(delivery.bundle.view());
  if (!largest || !check_label("name", delivery.from) || !check_label("channel", delivery.channel)) {
    ++env_.counters.frames_malformed;
    return wire::FATE_MALFORMED;
  }
  if (*largest > env_.settings.limits_message) return wire::FATE_TOO_LARGE;
  if (!deliver) return wire::FATE_NO_LISTENER;
  switch (deliver(delivery)) {
    case Acceptance::NoListener:
      return wire::FATE_NO_LISTENER;
    case Acceptance::Overloaded:
      return wire::FATE_OVERLOADED;
    case Acceptance::Strained:
      // Slowing a multicast down would delay its other recipients too.
      return delivery.scope == chord::Scope::Multicast || delivery.reliable ? wire::FATE_DELIVERED
                                                                            : wire::FATE_UNKNOWN;
    case Acceptance::Taken:
      break;
  }
  return wire::FATE_DELIVERED;
}

void Mailbox::on_broadcast(const wire::Spread& spread, const Payload& bundle) {
  wire::Envelope envelope;
  if (parse(envelope, spread.inner_meta())) {
    accept(envelope, bundle);
  } else {
    ++env_.counters.frames_malformed;
  }
}

void Mailbox::on_bundle(const Arrival& arrival) {
  wire::Envelope envelope;
  if (!parse(envelope, arrival.header.meta())) {
    ++env_.counters.frames_malformed;
    return;
  }
  const Location origin = arrival.origin();
  const SenderId id{origin.peer, envelope.run()};
  if (!addressed_here(arrival) && !sender(id).fates.contains(envelope.id())) {
    if (arrival.header.route().copy()) return;
    wire::Receipts stale = receipts_for(arrival, envelope.run());
    stale.add_ids(envelope.id());
    stale.add_fates(wire::FATE_STALE);
    return overlay_.router.send(origin, stale);
  }

  Sender& from = sender(id);
  from.ring_id = origin.ring_id;
  from.last_heard = env_.now();
  from.floor = std::max(from.floor, envelope.floor());
  if (from.fates.size() >= max_fates) from.floor = std::max(from.floor, from.fates.begin()->first + 1);
  from.fates.erase(from.fates.begin(), from.fates.lower_bound(from.floor));
  sweep_timer_.within(limits::max_timeout);
  if (envelope.id() < from.floor) {
    ++env_.counters.duplicates_suppressed;
    return;
  }

  const std::uint64_t after = predecessor_in(envelope, overlay_.self.id());
  if (after != 0 && after >= from.floor && !from.fates.contains(after)) return;

  const auto [entry, is_new] = from.fates.try_emplace(envelope.id());
  Reception reception;
  if (is_new && envelope.publications() && envelope.id() < from.last_publication) {
    // Its sender gave it up, and a later one has overtaken it.
    entry->second = wire::FATE_OVERLOADED;
  } else if (is_new) {
    if (envelope.publications()) from.last_publication = envelope.id();
    reception = accept(envelope, arrival.payload);
    entry->second = reception.fate;
  } else {
    ++env_.counters.duplicates_suppressed;
  }
  if (entry->second != wire::FATE_UNKNOWN) {
    acknowledge(id, origin.ring_id, envelope.id(), entry->second, arrival.payload.size(), envelope.prompt());
  } else if (is_new) {
    held_.push_back({id, envelope.id(), std::move(reception.held_for), env_.now() + timing::receipt_held});
    held_timer_.by(held_.front().until);
  }
}

void Mailbox::on_inquiry(const Arrival& arrival) {
  wire::Inquiry inquiry;
  if (!parse(inquiry, arrival.header.meta()) || inquiry.round() == 0) {
    ++env_.counters.frames_malformed;
    return;
  }
  Sender& from = sender({arrival.origin().peer, inquiry.run()});
  from.ring_id = arrival.origin().ring_id;
  wire::Receipts answer = receipts_for(arrival, inquiry.run());
  answer.set_round(inquiry.round());
  for (const std::uint64_t id : inquiry.ids()) {
    const auto known = from.fates.find(id);
    const wire::Fate unseen = addressed_here(arrival) ? wire::FATE_MISSING : wire::FATE_STALE;
    const wire::Fate fate = known == from.fates.end() ? unseen : known->second;
    if (id < from.floor || fate == wire::FATE_UNKNOWN) continue;
    answer.add_ids(id);
    answer.add_fates(fate);
  }
  if (!answer.ids().empty()) overlay_.router.send(arrival.origin(), answer);
}

void Mailbox::acknowledge(const SenderId& sender, RingId ring_id, std::uint64_t id, wire::Fate fate,
                          std::size_t bytes, bool prompt) {
  Gathered& gathered = gathered_[sender];
  gathered.ring_id = ring_id;
  gathered.receipts.add_ids(id);
  gathered.receipts.add_fates(fate);
  gathered.bytes += bytes + limits::bundle_overhead;
  flush_timer_.within(prompt || gathered.bytes >= gathering_bytes ? Duration::zero() : gathering_time);
}

void Mailbox::flush() {
  for (auto& [sender, gathered] : std::exchange(gathered_, {})) {
    gathered.receipts.set_run(sender.second);
    overlay_.router.send({gathered.ring_id, sender.first}, gathered.receipts);
  }
}

void Mailbox::resume(std::string_view source) {
  release([&](const Held& held) { return held.source == source; });
  resumed(source);
}

void Mailbox::release(const std::function<bool(const Held&)>& due) {
  std::erase_if(held_, [&](const Held& held) {
    if (!due(held)) return false;
    Sender& from = sender(held.sender);
    if (const auto entry = from.fates.find(held.id); entry != from.fates.end()) {
      entry->second = wire::FATE_DELIVERED;
      acknowledge(held.sender, from.ring_id, held.id, wire::FATE_DELIVERED, 0, true);
    }
    return true;
  });
  if (!held_.empty()) held_timer_.by(held_.front().until);
}

/// A sender that has been quiet for longer than any timeout has given up on all that it sent.
void Mailbox::sweep() {
  for (auto& [key, from] : senders_) {
    if (from.fates.empty()) continue;
    if (env_.now() - from.last_heard > limits::max_timeout) {
      from.floor = from.fates.rbegin()->first + 1;
      from.fates.clear();
    } else {
      sweep_timer_.within(limits::max_timeout);
    }
  }
}

}  // namespace chordd
