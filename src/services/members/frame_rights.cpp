#include "services/members/frame_rights.hpp"

#include "core/destination.hpp"
#include "core/text.hpp"
#include "proto/broadcast.pb.h"
#include "proto/channel.pb.h"
#include "proto/direct.pb.h"
#include "proto/directory.pb.h"
#include "proto/edge.pb.h"
#include "proto/link.pb.h"
#include "proto/membership.pb.h"
#include "proto/naming.pb.h"
#include "proto/spsa.pb.h"
#include "services/pubsub/publication.hpp"
#include "services/pubsub/topic_rights.hpp"
#include "services/records/job_records.hpp"

namespace chordd {
namespace {

template <class... Messages>
bool is_one_of(const wire::Header& header) {
  return ((header.kind() == Messages::KIND) || ...);
}

/// What any two linked peers tell each other.
bool is_link_upkeep(const wire::Header& header) {
  return !header.has_route() &&
         is_one_of<wire::KeepAlive, wire::KeepAliveEcho, wire::StillReading, wire::AskWayIn, wire::Probe,
                   wire::ProbeResult, wire::Mark, wire::RosterDigest, wire::RosterIndex, wire::RosterEntries>(
             header);
}

/// Whoever has asked takes the answers of a limited member only if it has asked that one.
bool is_follow_up(const wire::Header& header) {
  return is_one_of<wire::Reply, wire::AskProgress, wire::Progress, wire::Receipts, wire::Fence,
                   wire::Inquiry>(header);
}

bool is_publishing(const wire::Envelope& envelope) {
  return envelope.scope() == static_cast<std::uint32_t>(chord::Scope::Topic);
}

/// As a push makes it. With another version it could replace a job that is there.
bool is_fresh_job(const wire::Record& record, const Version& id) {
  const auto note = note_in<wire::JobNote>(record.note());
  return id == version_of(record) && !record.dead() && note.tries() == 0 && note.lease_ms() == 0 &&
         note.batch() == 0;
}

}  // namespace

Result<void> FrameRights::allowed_if(bool condition) const {
  return condition ? Result<void>() : roster_.check_full(member_);
}

/// Its fingerprint will not do, since others find its rights by its name.
Result<void> FrameRights::check_own_name(const std::string& name) const {
  return allowed_if(roster_.limited_member_named(name) == member_);
}

Result<void> FrameRights::check_either_way(PeerId other) const {
  if (roster_.check_sending(other, member_) && roster_.is_granted(other)) return {};
  return roster_.check_sending(member_, other);
}

template <class Message>
Result<void> FrameRights::check_payload() const {
  Message message;
  return parse(message, payload_) ? check(message) : allowed_if(false);
}

template <class Message>
Result<void> FrameRights::check_queue_request(Access access) const {
  Message message;
  if (!parse(message, payload_) || message.delegated()) return allowed_if(false);
  return roster_.check_right(member_, {access, Right::Kind::Queue, message.queue()});
}

Result<void> FrameRights::check_record_key(const std::string& key, Access access) const {
  if (const auto name = split_value_key(key); name && key == value_key(*name))
    return roster_.check_right(member_, {access, Right::Kind::Key, std::string(*name)});
  const auto job = access == Access::Write ? split_job_key(key) : std::nullopt;
  if (!job || key != job_key(job->first, job->second)) return allowed_if(false);
  return roster_.check_right(member_, {access, Right::Kind::Queue, std::string(job->first)});
}

Result<void> FrameRights::check(const wire::Write& write) const {
  for (const wire::Record& each : write.records()) {
    if (auto allowed = check_record_key(each.key(), Access::Write); !allowed) return allowed;
    const auto job = split_job_key(each.key());
    if (position_of(each.key()) != position_of(write.records(0).key()) ||
        (job && !is_fresh_job(each, job->second)))
      return allowed_if(false);
  }
  return allowed_if(write.purpose() == wire::Write::NEW && !write.records().empty());
}

Result<void> FrameRights::check(const wire::Read& read) const {
  if (!read.has_page()) return check_record_key(read.key(), Access::Read);
  // A page that began at a guessed key would tell whether a hidden one comes before it.
  if (read.page().content() != wire::Page::KEYS || read.page().from().size() > sizeof(RingId))
    return allowed_if(false);
  return roster_.check_right(member_, {Access::Read, Right::Kind::Key, read.page().prefix()});
}

Result<void> FrameRights::check(const wire::Take& take) const {
  for (const std::string& name : {take.sleeper(), take.worker().name()}) {
    if (!name.empty() && !check_own_name(name)) return allowed_if(false);
  }
  return check_queue_request<wire::Take>(Access::Read);
}

Result<void> FrameRights::check(const wire::Settle& settle) const {
  for (const std::string& name : {settle.name(), settle.worker().name()}) {
    if (!name.empty() && !check_own_name(name)) return allowed_if(false);
  }
  return check_queue_request<wire::Settle>(Access::Read);
}

Result<void> FrameRights::check(const wire::Purge& purge) const {
  return purge.batch() != 0 ? check_queue_request<wire::Purge>(Access::Write) : allowed_if(false);
}

/// Either right to a queue allows counting it, and its dead letters too.
Result<void> FrameRights::check(const wire::AskCount& question) const {
  if (question.delegated()) return allowed_if(false);
  std::string_view base = question.queue();
  if (base.ends_with(dead_letter_suffix)) base.remove_suffix(dead_letter_suffix.size());
  for (const Access access : {Access::Read, Access::Write}) {
    if (roster_.check_right(member_, {access, Right::Kind::Queue, std::string(base)}) ||
        check_queue_request<wire::AskCount>(access))
      return {};
  }
  return check_queue_request<wire::AskCount>(Access::Read);
}

Result<void> FrameRights::check_enrolment() const {
  wire::Enrol enrolment;
  if (!parse(enrolment, payload_) || !check_own_name(enrolment.name())) return allowed_if(false);
  if (enrolment.part() == wire::Enrol::WORKER)
    return roster_.check_right(member_, {Access::Read, Right::Kind::Queue, enrolment.subject()});
  bool is_bucket = false;
  for (Bucket bucket = 0; bucket < bucket_count && !is_bucket; ++bucket)
    is_bucket = enrolment.subject() == subject_of(bucket);
  return allowed_if(is_bucket && (roster_.has_any_topic(member_, Access::Read) ||
                                  roster_.has_any_topic(member_, Access::Write)));
}

Result<void> FrameRights::check_publications(const wire::Envelope& envelope, Access access) const {
  const std::string_view channel =
      envelope.channel().empty() ? std::string_view(chord::default_channel) : envelope.channel();
  Result<void> allowed;
  const auto check_each = [&](const Publication& each) {
    if (allowed && access == Access::Write)
      allowed = allowed_if(each.from == envelope.from() && each.requester.empty());
    if (allowed && access == Access::Write)
      allowed = check_reply_topic(roster_, member_, channel, each.reply_to);
    if (allowed) allowed = check_topic_right(roster_, member_, access, channel, each.topic);
  };
  const bool sound =
      envelope.publications() && !payload_.empty() &&
      for_each_publication(payload_, {.channel = channel, .from = envelope.from()}, check_each);
  return sound ? allowed : allowed_if(false);
}

Result<void> FrameRights::check_sent_envelope() const {
  wire::Envelope envelope;
  if (!parse(envelope, header_.meta()) || !check_own_name(envelope.from())) return allowed_if(false);
  if (is_publishing(envelope)) return check_publications(envelope, Access::Write);
  return allowed_if(envelope.scope() == static_cast<std::uint32_t>(chord::Scope::Unicast) ||
                    envelope.scope() == static_cast<std::uint32_t>(chord::Scope::Multicast));
}

Result<void> FrameRights::check_sent() const {
  if (is_link_upkeep(header_) || is_follow_up(header_)) return {};
  if (!header_.has_route())
    return allowed_if(is_one_of<wire::Attach, wire::Detach, wire::Report, wire::AskSuperPeers, wire::DialBack,
                                wire::FindTwin>(header_));
  switch (header_.kind()) {
    case wire::Resolve::KIND:
    case wire::Ping::KIND:
    case wire::Meet::KIND:
    case wire::Segment::KIND:
    case wire::Chunk::KIND:
      return {};
    case wire::Bind::KIND: {
      wire::Bind bind;
      wire::Binding binding;
      return allowed_if(parse(bind, payload_) && parse(binding, bind.binding().binding()) &&
                        binding.public_key().size() == PublicKey::size &&
                        PublicKey{binding.public_key()}.peer_id() == member_);
    }
    case wire::Envelope::KIND:
      return check_sent_envelope();
    case wire::Enrol::KIND:
      return check_enrolment();
    case wire::Interests::KIND: {
      wire::Interests interests;
      return allowed_if(parse(interests, payload_) && check_own_name(interests.name()));
    }
    case wire::AskInterests::KIND: {
      wire::AskInterests question;
      return allowed_if(
          parse(question, payload_) && check_own_name(question.name()) &&
          (roster_.has_any_topic(member_, Access::Read) || roster_.has_any_topic(member_, Access::Write)));
    }
    case wire::AskTicket::KIND: {
      wire::AskTicket question;
      return parse(question, payload_) ? check_record_key(question.key(), Access::Write) : allowed_if(false);
    }
    case wire::Write::KIND:
      return check_payload<wire::Write>();
    case wire::Read::KIND:
      return check_payload<wire::Read>();
    case wire::Take::KIND:
      return check_payload<wire::Take>();
    case wire::Settle::KIND:
      return check_payload<wire::Settle>();
    case wire::Purge::KIND:
      return check_payload<wire::Purge>();
    case wire::Peek::KIND:
      return check_queue_request<wire::Peek>(Access::Read);
    case wire::AskCount::KIND:
      return check_payload<wire::AskCount>();
    case wire::Submit::KIND:
      return check_queue_request<wire::Submit>(Access::Write);
    case wire::Collect::KIND:
      return check_queue_request<wire::Collect>(Access::Write);
    default:
      return allowed_if(false);
  }
}

Result<void> FrameRights::check_target(PeerId target) const {
  if (is_one_of<wire::Segment, wire::Ping, wire::Meet>(header_)) return check_either_way(target);
  if (!is_one_of<wire::Envelope, wire::Chunk>(header_)) return {};
  wire::Envelope envelope;
  if (header_.kind() == wire::Envelope::KIND && parse(envelope, header_.meta()) && is_publishing(envelope))
    return allowed_if(target != PeerId::None);
  return roster_.check_sending(member_, target);
}

Result<void> FrameRights::check_received() const {
  if (is_link_upkeep(header_) || is_follow_up(header_) || header_.kind() == wire::Challenge::KIND) return {};
  if (!header_.has_route()) {
    if (is_one_of<wire::Attachment, wire::WayIn, wire::MoveTo, wire::Tick>(header_)) return {};
    wire::Spread spread;
    return allowed_if(header_.kind() == wire::Spread::KIND && parse(spread, header_.meta()) &&
                      spread.inner_kind() == wire::Rebind::KIND);
  }
  const PeerId origin{header_.route().from_peer_id()};
  if (is_one_of<wire::Segment, wire::Meet>(header_)) return check_either_way(origin);
  if (header_.kind() == wire::Chunk::KIND) return roster_.check_sending(origin, member_);
  if (wire::Envelope envelope; header_.kind() == wire::Envelope::KIND && parse(envelope, header_.meta()))
    return is_publishing(envelope) ? check_publications(envelope, Access::Read)
                                   : roster_.check_sending(origin, member_);
  return allowed_if(is_one_of<wire::Bounce, wire::Ping, wire::Wake, wire::Interests, wire::AskInterests,
                              wire::AskReadiness, wire::Outranked>(header_));
}

}  // namespace chordd
