#include "services/streams/streams.hpp"

#include "core/text.hpp"
#include "services/messaging/bundle.hpp"
#include "services/streams/duplex_stream.hpp"
#include "services/streams/multicast_sender.hpp"

namespace chordd {

Streams::Streams(Overlay& overlay, EndToEndSessions& sessions, Mailbox& mailbox)
    : overlay_(overlay),
      sessions_(sessions),
      mailbox_(mailbox),
      // Apart from those of requests, so that one is never taken for the other.
      tokens_made_((std::uint64_t{1} << 63U) + overlay.self.first_token()) {
  for (const auto purpose : {wire::Note::Open::STREAM, wire::Note::Open::MULTICAST})
    sessions.on_purpose(purpose, std::bind_front(&Streams::offer, this));
  overlay.router.on_kind(wire::Chunk::KIND, [this](const Arrival& arrival) { on_chunk(arrival); });
}

std::shared_ptr<StreamEnd> Streams::open(const chord::Destination& to, const std::string& channel,
                                         Duration timeout) {
  if (to.scope == chord::Scope::Multicast)
    return std::make_shared<MulticastSender>(overlay_, sessions_, to.names, channel, timeout);
  wire::Note::Open open;
  open.set_purpose(wire::Note::Open::STREAM);
  open.set_channel(channel);
  const std::string& name = to.names.front();
  return std::make_shared<DuplexStream>(
      overlay_.env.clock, sessions_.open(*Recipient::parse(name), open, timeout), name, timeout);
}

void Streams::offer(const std::shared_ptr<EndToEndSession>& session, const wire::Note::Open& open) {
  const std::uint64_t token = ++tokens_made_;
  offers_[token] = {session, open};
  // An opener sends nothing before it is welcome.
  session->user = {.on_failed = [this, token](const Error&) { offers_.erase(token); }};
  std::string bundle;
  append_to_bundle(bundle, {});
  const wire::Fate fate = mailbox_.hand_over(
      {session->name().text(), open.channel(), chord::Scope::Stream, Payload(bundle), true, token});
  if (fate == wire::FATE_DELIVERED) return;
  offers_.erase(token);
  session->refuse(make_error(ErrorCode::NoListener,
                             "nobody accepts streams on that channel at {}; run 'chordctl pipe listen' there",
                             quote(overlay_.self.contact().name.text())));
}

Result<std::shared_ptr<StreamEnd>> Streams::accept(std::uint64_t token) {
  const auto found = offers_.extract(token);
  if (!found) return Error{ErrorCode::NotFound, "the stream has been accepted already, or withdrawn"};
  const auto& [session, open] = found.mapped();
  session->send(sessions_.welcome());
  if (open.purpose() == wire::Note::Open::STREAM)
    return {
        std::make_shared<DuplexStream>(overlay_.env.clock, session, session->name().text(), std::nullopt)};
  std::erase_if(groups_, [](const auto& entry) { return entry.second.expired(); });
  const auto stream = std::make_shared<MulticastReceiver>(overlay_.env, session, open.key());
  groups_[{session->location().peer, open.id()}] = stream;
  return {stream};
}

void Streams::on_chunk(const Arrival& arrival) {
  wire::Chunk chunk;
  const auto group = groups_.find({arrival.origin().peer, arrival.target.tag()});
  if (!parse(chunk, arrival.header.meta())) {
    ++overlay_.env.counters.frames_malformed;
  } else if (const auto stream = group != groups_.end() ? group->second.lock() : nullptr) {
    stream->on_sealed(chunk.number(), chunk.epoch(), arrival.payload.view());
  }
}

}  // namespace chordd
