#include "services/channels/reliable_outbox.hpp"

#include <algorithm>

#include "core/gather.hpp"
#include "core/text.hpp"
#include "services/messaging/mailbox.hpp"

namespace chordd {
namespace {

/// What is in a channel cannot be taken back when its time is up, so it is given little at a time.
constexpr std::size_t channel_backlog = 2 * limits::mib;
constexpr Duration idle_after = 1min;
constexpr Duration reopen_pause = 200ms;
constexpr Duration deadline_precision = 20ms;

}  // namespace

ReliableOutbox::ReliableOutbox(Overlay& overlay, EndToEndSessions& sessions)
    : overlay_(overlay), env_(overlay.env), sessions_(sessions) {}

bool ReliableOutbox::idle() const {
  return std::ranges::all_of(sequences_, [](const auto& entry) { return entry.second.posts.empty(); });
}

void ReliableOutbox::send(const SendRequest& outgoing, const Outbox::Done& done) {
  std::map<std::string, std::string> distinct;
  for (const std::string& text : outgoing.to.names) distinct.emplace(lower_ascii(text), text);
  const auto add_fate = [](chord::Receipt& receipt, const std::string& name,
                           const Result<std::string>& fate) {
    if (fate) {
      ++receipt.reached;
    } else {
      receipt.failures.push_back({name, fate.error()});
    }
  };
  const auto on_fate = gather_answers(distinct.size(), chord::Receipt(), add_fate, done);
  SendRequest kept = outgoing;
  kept.bundle = outgoing.bundle.owned();
  for (const auto& [folded, each] : distinct) add(each, kept, false, std::bind_front(on_fate, each));
}

void ReliableOutbox::request(const SendRequest& outgoing, Callback<std::string> done) {
  add(outgoing.to.names.front(), outgoing, true, std::move(done));
}

void ReliableOutbox::add(const std::string& text, const SendRequest& outgoing, bool request,
                         Callback<std::string> done) {
  const std::string key = lower_ascii(text) + ' ' + outgoing.channel;
  const auto [entry, is_new] = sequences_.try_emplace(key, env_.clock, [this, key] { tend(key); });
  Sequence& sequence = entry->second;
  if (is_new) {
    sequence.text = text;
    sequence.recipient = *Recipient::parse(text);
    sequence.open.set_channel(outgoing.channel);
    sequence.open.set_id(env_.random.next());
    sequence.reopen_at = sequence.last_progress = env_.now();
  }
  sequence.posts[++sequence.numbered] = {outgoing.bundle.owned(), request, outgoing.timeout, env_.now(),
                                         std::move(done)};
  sequence.timer.within(sequence.session ? outgoing.timeout : Duration::zero());
  pump(sequence, env_.now());
}

void ReliableOutbox::tend(const std::string& key) {
  Sequence& sequence = sequences_.at(key);
  const TimePoint now = env_.now();
  fail_if(sequence, [&](const Post& post) -> std::optional<Error> {
    const TimePoint deadline =
        (post.request ? post.begun : std::max(post.begun, sequence.last_progress)) + post.timeout;
    if (now < deadline) {
      sequence.timer.by(std::max(deadline, now + deadline_precision));
      return std::nullopt;
    }
    if (post.sent == never && !overlay_.self.location()) return not_connected();
    return make_error(ErrorCode::TimedOut, "timed out waiting for {}{}; {}", quote(sequence.text),
                      sequence.trouble ? " (" + sequence.trouble->message + ")" : "",
                      post.sent == never ? "nothing was sent"
                      : post.request     ? "it has not replied"
                                         : "the message may have arrived, or still may");
  });
  if (!sequence.posts.empty() && !sequence.session) {
    if (now < sequence.reopen_at) return sequence.timer.by(sequence.reopen_at);
    return open(sequence);
  }
  if (!sequence.posts.empty()) return;
  if (sequence.session && now < sequence.last_progress + idle_after)
    return sequence.timer.by(sequence.last_progress + idle_after);
  if (sequence.session) sequence.session->close();
  sequences_.erase(key);
}

void ReliableOutbox::open(Sequence& sequence) {
  sequence.session = sessions_.open(sequence.recipient, sequence.open, limits::max_timeout);
  sequence.session->user = {[this, &sequence](const wire::Note& note, const Payload& payload) {
                              on_note(sequence, note, payload);
                              return true;
                            },
                            [this, &sequence] { pump(sequence, env_.now()); },
                            [this, &sequence](const Error& error) { on_failed(sequence, error); }};
}

void ReliableOutbox::pump(Sequence& sequence, TimePoint now) {
  if (sequence.run == 0) return;
  for (auto each = sequence.posts.lower_bound(sequence.next);
       each != sequence.posts.end() && sequence.session->backlog() < channel_backlog; ++each) {
    auto& [number, post] = *each;
    wire::Note note;
    note.mutable_post()->set_number(number);
    note.mutable_post()->set_floor(sequence.posts.begin()->first);
    note.mutable_post()->set_request(post.request);
    sequence.session->send(note, post.bundle.view());
    post.run = sequence.run;
    post.sent = std::min(post.sent, now);
    sequence.next = number + 1;
  }
}

void ReliableOutbox::on_note(Sequence& sequence, const wire::Note& note, const Payload& payload) {
  if (note.has_welcome() && sequence.run == 0) return on_welcome(sequence, note.welcome());
  sequence.last_progress = env_.now();
  if (note.has_reply()) return settle(sequence, note.reply(), std::string(payload.view()));
  if (!note.has_receipt()) return;
  if (note.receipt().has_refusal()) {
    const std::string reason = escape(note.receipt().refusal().substr(0, limits::failure_reason));
    return settle(sequence, note.receipt().number(),
                  make_error(ErrorCode::Failed, "{} refused the request: {}", quote(sequence.text), reason));
  }
  if (note.receipt().fate() == wire::FATE_DELIVERED)
    return settle(sequence, note.receipt().number(), std::string());
  settle(sequence, note.receipt().number(), outcome_of(note.receipt().fate(), quote(sequence.text)).error());
}

void ReliableOutbox::on_welcome(Sequence& sequence, const wire::Note::Welcome& welcome) {
  // A tenth less, since its clock may run at another rate.
  const std::chrono::milliseconds uptime(std::min<std::uint64_t>(welcome.uptime_ms(), UINT32_MAX));
  const TimePoint running_since = env_.now() - scaled(uptime, 0.9);
  const std::uint64_t run = welcome.run() | 1U;
  fail_if(sequence, [&](const Post& post) -> std::optional<Error> {
    if (post.run == run || post.sent > running_since) return std::nullopt;
    return make_error(ErrorCode::Unreachable, "{} restarted; the message may not have arrived",
                      quote(sequence.text));
  });
  sequence.run = run;
  sequence.next = 0;
  sequence.trouble.reset();
  pump(sequence, env_.now());
}

void ReliableOutbox::on_failed(Sequence& sequence, const Error& error) {
  const bool was_open = sequence.run != 0;
  sequence.run = 0;
  sequence.session.reset();
  sequence.trouble = error;
  sequence.reopen_at = env_.now() + (was_open ? Duration::zero() : reopen_pause);
  sequence.timer.soon();
  if (was_open) return;
  // What may have arrived is worth its whole time, since only the recipient can tell.
  const bool lasting = error.code != ErrorCode::UnknownName && error.code != ErrorCode::Unreachable &&
                       error.code != ErrorCode::TimedOut;
  const bool in_doubt =
      std::ranges::any_of(sequence.posts, [](const auto& entry) { return entry.second.sent != never; });
  if (in_doubt && !lasting) return;
  fail_if(sequence, [&](const Post& post) {
    return post.sent == never
               ? error
               : make_error(ErrorCode::Unreachable, "{}; the message may not have arrived", error.message);
  });
}

void ReliableOutbox::settle(Sequence& sequence, std::uint64_t number, const Result<std::string>& result) {
  if (const auto post = sequence.posts.extract(number)) post.mapped().done(result);
  sequence.timer.within(idle_after);
}

void ReliableOutbox::fail_if(Sequence& sequence,
                             const std::function<std::optional<Error>(const Post&)>& cause) {
  std::vector<std::pair<std::uint64_t, Error>> failed;
  for (const auto& [number, post] : sequence.posts) {
    if (auto error = cause(post)) failed.emplace_back(number, std::move(*error));
  }
  for (const auto& [number, error] : failed) settle(sequence, number, error);
}

}  // namespace chordd
