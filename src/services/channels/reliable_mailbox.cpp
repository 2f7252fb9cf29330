#include "services/channels/reliable_mailbox.hpp"

namespace chordd {
namespace {

constexpr std::size_t sequences_remembered = 65'536;
constexpr std::size_t max_requests = 65'536;
constexpr std::size_t max_refused = 32'768;
constexpr std::size_t max_backlog = 2 * limits::link_queue;
constexpr std::size_t max_replies_kept = 1024;
constexpr std::size_t max_reply_bytes = 4 * limits::mib;

void send_reply(EndToEndSession& session, std::uint64_t number, std::string_view payload, bool refusal) {
  wire::Note note;
  if (refusal) {
    note.mutable_receipt()->set_number(number);
    note.mutable_receipt()->set_refusal(std::string(payload));
    session.send(note);
  } else {
    note.set_reply(number);
    session.send(note, payload);
  }
}

}  // namespace

ReliableMailbox::ReliableMailbox(Overlay& overlay, EndToEndSessions& sessions, Mailbox& mailbox)
    : env_(overlay.env),
      sessions_(sessions),
      mailbox_(mailbox),
      sequences_(sequences_remembered),
      requests_(max_requests),
      tokens_made_(overlay.self.first_token()) {
  sessions.on_purpose(wire::Note::Open::MESSAGES, std::bind_front(&ReliableMailbox::accept, this));
  mailbox.resumed.connect([this](std::string_view source) {
    const auto found = held_up_.find(source);
    if (found == held_up_.end()) return;
    for (const auto& [address, weak] : found->second) {
      if (const auto session = weak.lock()) session->resume();
    }
    held_up_.erase(found);
  });
}

void ReliableMailbox::accept(const std::shared_ptr<EndToEndSession>& session, const wire::Note::Open& open) {
  const PeerNumber key{session->location().peer, open.id()};
  // The sender has given the earlier one up, and sends again what it has no receipt for.
  auto& latest = sequences_.obtain(key).latest;
  const auto earlier = latest.lock();
  latest = session;
  if (earlier) earlier->abort();
  session->send(sessions_.welcome());
  session->user.on_note = [this, &own = *session, key, name = open.channel()](const wire::Note& note,
                                                                              const Payload& payload) {
    return !note.has_post() || on_post(own, key, name, note.post(), payload);
  };
}

bool ReliableMailbox::on_post(EndToEndSession& session, const PeerNumber& key, const std::string& name,
                              const wire::Note::Post& post, const Payload& bundle) {
  if (session.backlog() > max_backlog) {
    session.abort();
    return false;
  }
  Sequence& sequence = sequences_.obtain(key);
  sequence.latest = session.weak_from_this();
  sequence.refused.erase(sequence.refused.begin(), sequence.refused.lower_bound(post.floor()));
  while (!replies_.empty() && replies_.front().sequence == key && replies_.front().number < post.floor())
    forget_oldest_reply();
  wire::Fate fate = wire::FATE_DELIVERED;
  if (post.number() <= sequence.handed_over) {
    ++env_.counters.duplicates_suppressed;
    if (const auto found = sequence.refused.find(post.number()); found != sequence.refused.end())
      fate = found->second;
    for (std::size_t i = 0; post.request() && i < replies_.size(); ++i) {
      if (replies_[i].sequence == key && replies_[i].number == post.number())
        send_reply(session, post.number(), replies_[i].payload, replies_[i].refusal);
    }
  } else {
    const std::uint64_t token = post.request() ? ++tokens_made_ : 0;
    if (token != 0) requests_.obtain(token) = {key, post.number()};
    fate = mailbox_.hand_over({session.name().text(), name, chord::Scope::Unicast, bundle, true, token});
    if (fate != wire::FATE_DELIVERED) requests_.erase(token);
    if (fate == wire::FATE_OVERLOADED) {
      std::erase_if(held_up_[name], [](const auto& entry) { return entry.second.expired(); });
      held_up_[name][&session] = session.weak_from_this();
      return false;
    }
    sequence.handed_over = post.number();
    if (fate != wire::FATE_DELIVERED && sequence.refused.size() < max_refused)
      sequence.refused[post.number()] = fate;
  }
  // The reply is a request's receipt.
  if (post.request() && fate == wire::FATE_DELIVERED) return true;
  wire::Note note;
  note.mutable_receipt()->set_number(post.number());
  note.mutable_receipt()->set_fate(fate);
  session.send(note);
  return true;
}

Result<void> ReliableMailbox::reply(std::uint64_t token, std::string_view payload) {
  return answer(token, payload, false);
}

Result<void> ReliableMailbox::refuse(std::uint64_t token, std::string_view reason) {
  return answer(token, reason.substr(0, limits::failure_reason), true);
}

Result<void> ReliableMailbox::answer(std::uint64_t token, std::string_view payload, bool refusal) {
  const auto* request = requests_.find(token);
  const Sequence* sequence = request != nullptr ? sequences_.find(request->first) : nullptr;
  if (sequence == nullptr) return Error{ErrorCode::NotFound, "the request has been answered already"};
  const auto session = sequence->latest.lock();
  if (session && session->backlog() + payload.size() > max_backlog)
    return Error{ErrorCode::Overloaded, "too many replies are under way to that peer"};
  if (session) send_reply(*session, request->second, payload, refusal);
  while (!replies_.empty() && (replies_.size() == max_replies_kept || reply_bytes_ > max_reply_bytes))
    forget_oldest_reply();
  replies_.push_back({request->first, request->second, std::string(payload), refusal});
  reply_bytes_ += payload.size();
  requests_.erase(token);
  return {};
}

void ReliableMailbox::forget_oldest_reply() {
  reply_bytes_ -= replies_.front().payload.size();
  replies_.pop_front();
}

}  // namespace chordd
