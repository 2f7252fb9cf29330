// The part of Dispatcher that takes in what other peers have published.

#include "services/messaging/bundle.hpp"
#include "services/pubsub/dispatcher.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_detour_bytes = limits::link_queue;

std::string reply_key(PeerId replier, std::string_view channel, std::string_view inbox) {
  return fmt::format("{:x} {} {}", raw(replier), channel, inbox);
}

}  // namespace

Reception Dispatcher::on_arrival(const wire::Envelope& envelope, std::string_view channel,
                                 const Payload& payload) {
  if (envelope.for_first_release()) return {wire::FATE_NO_LISTENER};
  Uptake uptake;
  bool too_large = false;
  const PeerId limited = overlay_.roster.limited_member_named(envelope.from());
  const auto visit = [&](const Publication& publication) {
    if (limited != PeerId::None && !is_welcome_from(limited, publication)) return;
    if (*largest_in_bundle(publication.bundle) > env_.settings.limits_message) {
      too_large = true;
    } else {
      take_in(publication, envelope.group(), !envelope.publications(), uptake);
    }
  };
  const Publication whole{
      .channel = channel, .topic = envelope.topic(), .bundle = payload.view(), .from = envelope.from()};
  bool sound = envelope.group().empty() || check_topic(envelope.group());
  if (sound && !envelope.group().empty() && !has_member_for(payload, whole, envelope.group()))
    return {wire::FATE_NO_LISTENER};
  if (envelope.publications()) {
    sound = sound && for_each_publication(payload.view(), whole, visit);
  } else {
    sound = sound && check_topic(whole.topic) && largest_in_bundle(whole.bundle);
    if (sound) visit(whole);
  }
  if (!sound) {
    ++env_.counters.frames_malformed;
    return {wire::FATE_MALFORMED};
  }
  if (uptake.strained != 0) return {wire::FATE_UNKNOWN, Subscriptions::strain_key(uptake.strained)};
  if (uptake.best == Acceptance::Taken) return {wire::FATE_DELIVERED};
  if (uptake.best == Acceptance::Overloaded) return {wire::FATE_OVERLOADED};
  return {too_large ? wire::FATE_TOO_LARGE : wire::FATE_NO_LISTENER};
}

void Dispatcher::await_replies(const Publication& request, const std::vector<std::string>& names) {
  if (request.reply_to.empty()) return;
  for (const std::string& name : names) {
    const PeerId limited = overlay_.roster.limited_member_named(name);
    if (limited != PeerId::None)
      awaited_replies_.obtain(reply_key(limited, request.channel, request.reply_to)) = true;
  }
}

bool Dispatcher::is_welcome_from(PeerId limited, const Publication& publication) {
  return awaited_replies_.find(reply_key(limited, publication.channel, publication.topic)) != nullptr ||
         overlay_.roster.check_right(limited,
                                     right_to_topic(Access::Write, publication.channel, publication.topic));
}

/// If there is none, the publisher draws another.
bool Dispatcher::has_member_for(const Payload& payload, const Publication& common,
                                std::string_view group) const {
  bool found = false;
  for_each_publication(payload.view(), common, [&](const Publication& each) {
    found = found || !members_here({each}, group).empty();
  });
  return found;
}

/// A limited member gets replies only at inboxes, and cannot take over one that is another peer's.
void Dispatcher::note_requester(const Publication& request) {
  std::string requester = lower_ascii(request.requester.empty() ? request.from : request.requester);
  if (overlay_.roster.limited_member_named(requester) == PeerId::None)
    return reply_routes_.note(request, std::move(requester), env_.now());
  const std::string* known = requester_at({request.channel, request.reply_to});
  const bool claims_all = request.reply_route == wire::Publication::SIBLINGS &&
                          siblings_of(request.reply_to) == siblings_of(inbox_prefix);
  if (is_inbox(request.reply_to) && !claims_all && (known == nullptr || *known == requester))
    limited_reply_routes_.note(request, std::move(requester), env_.now());
}

/// `exact_only` is for a publisher of release 0.1, which a pattern would hear only by luck.
void Dispatcher::take_in(const Publication& publication, std::string_view group, bool exact_only,
                         Uptake& uptake) {
  if (publication.reply_route != wire::Publication::NONE && !publication.reply_to.empty())
    note_requester(publication);
  if (group.empty()) {
    Subscriptions::Matches matches;
    subscriptions_.match(publication.channel, publication.topic, matches);
    for (const auto& each : matches) {
      if (!each->ended && each->interest.group.empty() && !(exact_only && each->interest.pattern))
        uptake.add(each->listener(publication), each->program);
    }
    return;
  }
  std::vector<Member> members = members_here({publication}, group);
  for_each_message(publication, [&](const Publication& message) {
    std::erase_if(members, [](const Member& each) { return each.here->ended; });
    if (members.empty()) return pass_on(message, group, uptake);
    const auto& chosen = choose(members).here;
    uptake.add(chosen->listener(message), chosen->program);
  });
}

/// The last member here has left in the middle of a frame, which must not cost the group a message.
void Dispatcher::pass_on(Publication publication, std::string_view group, Uptake& uptake) {
  const std::size_t weight = publication.bundle.size() + publication.headers.size() + limits::bundle_overhead;
  if (publication.detours >= max_detours || detour_bytes_ + weight > max_detour_bytes) {
    ++env_.counters.bundles_dropped;
    return;
  }
  ++publication.detours;
  detour_bytes_ += weight;
  submit({publication, {detours_, chord::default_timeout, false}, group},
         [this, weight](const Fanout::Outcome& /*outcome*/) { detour_bytes_ -= weight; });
  uptake.add(Acceptance::Taken, 0);
}

}  // namespace chordd
