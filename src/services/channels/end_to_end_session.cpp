#include "services/channels/end_to_end_session.hpp"

#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_channel_refusal = 400;
constexpr std::size_t large_piece = 32 * limits::kib;

Error refusal_in(const wire::Note::Refuse& note) {
  const auto code = static_cast<ErrorCode>(note.code());
  const bool fitting =
      code == ErrorCode::WrongIdentity || code == ErrorCode::NoListener || code == ErrorCode::Overloaded;
  return {fitting ? code : ErrorCode::Refused, escape(note.text().substr(0, max_channel_refusal))};
}

}  // namespace

EndToEndSession::EndToEndSession(Overlay& overlay, std::shared_ptr<ChannelLoad> load, std::uint64_t id,
                                 bool opener)
    : overlay_(overlay),
      load_(std::move(load)),
      id_(id),
      opener_(opener),
      reader_(limits::frame),
      work_timer_(overlay.env.clock, [this] { shared_from_this()->work(); }),
      deadline_(overlay.env.clock, [this] {
        fail(make_error(ErrorCode::TimedOut, "timed out opening a channel to {}", quote(name_.text())));
      }) {}

void EndToEndSession::connect(const Location& location, std::function<void()> stalled) {
  const auto failed = [this](const Error& error) {
    fail(make_error(error.code, "{} {}", quote(name_.text()), error.message));
  };
  byte_stream_.emplace(
      overlay_, load_, id_, location, opener_,
      ReliableByteStream::Events{[this] { shared_from_this()->work(); }, std::move(stalled), failed});
  if (interactive_) byte_stream_->make_interactive();
  session_ = overlay_.env.cryptography.start_session(opener_);
  if (!opener_) return;
  if (const auto begun = decrypt({}); !begun) fail(begun.error());
}

void EndToEndSession::make_interactive() {
  interactive_ = true;
  if (byte_stream_) byte_stream_->make_interactive();
}

void EndToEndSession::send(const wire::Note& note, std::string_view payload) {
  if (failure_ || ended_) return;
  // Large pieces are encrypted one by one, since gathering them would only copy them again and again.
  if (payload.size() >= large_piece && key_) seal_unsent();
  append_frame(unsent_, note.SerializeAsString(), payload);
  work_timer_.soon();
}

void EndToEndSession::close() {
  user = {};
  if (closing_) return;
  closing_ = true;
  deadline_.after(overlay_.env.settings.channel_timeout);
  work_timer_.soon();
}

void EndToEndSession::abort() {
  const auto keep_alive = shared_from_this();
  user = {};
  end();
}

void EndToEndSession::refuse(const Error& error) {
  wire::Note note;
  note.mutable_refuse()->set_code(static_cast<std::uint32_t>(error.code));
  note.mutable_refuse()->set_text(error.message);
  send(note);
  close();
}

Result<void> EndToEndSession::decrypt(std::string_view received) {
  std::string to_send;
  const auto plain = session_->decrypt(received, to_send);
  if (!plain)
    return make_error(ErrorCode::Unreachable, "the channel to {} was damaged on the way",
                      quote(name_.text()));
  bool sound = true;
  const auto fed = reader_.feed(*plain, [&](std::string_view header, const Payload& payload) {
    return sound = parse(inbound_.emplace_back(wire::Note(), payload.owned()).first, header);
  });
  if (!fed || !sound) {
    inbound_.clear();
    ++overlay_.env.counters.frames_malformed;
    return make_error(ErrorCode::Failed, "{} sent a malformed frame", quote(name_.text()));
  }
  if (!key_ && session_->peer_key()) {
    key_ = session_->peer_key();
    // Before this end's last words of the handshake, so that an impostor gets no session at all.
    if (auto checked = on_secured_(*key_); !checked) return checked;
  }
  byte_stream_->write(std::move(to_send));
  return {};
}

void EndToEndSession::dispatch() {
  while (!ended_ && (byte_stream_ || !inbound_.empty())) {
    if (inbound_.empty()) {
      const auto bytes = session_ ? byte_stream_->take() : std::nullopt;
      if (!bytes) return;
      if (const auto decrypted = decrypt(bytes->view()); !decrypted) {
        session_.reset();
        inbound_.clear();
        failure_ = decrypted.error();
      }
      continue;
    }
    const auto& [note, payload] = inbound_.front();
    if (note.has_refuse() && opener_) failure_ = refusal_in(note.refuse());
    // A copy, since the user may close the channel.
    if (const auto on_note = user.on_note; on_note && !note.has_refuse() && !on_note(note, payload)) return;
    inbound_.pop_front();
  }
}

void EndToEndSession::seal_unsent() {
  if (unsent_.empty()) return;
  std::string sealed;
  sealed.reserve(unsent_.size() + unsent_.size() / 256 + 64);
  const auto encrypted = session_->encrypt(std::exchange(unsent_, {}), sealed);
  if (encrypted) {
    byte_stream_->write(std::move(sealed));
  } else {
    fail(encrypted.error());
  }
}

void EndToEndSession::work() {
  dispatch();
  if (ended_) return;
  if (failure_) {
    // A user that is holding a note back gets the rest first, unless it has yet to be admitted.
    if (!inbound_.empty() && user.on_failed) {
      if (const auto on_room = user.on_room) on_room();
      return;
    }
    const auto on_failed = std::exchange(user, {}).on_failed;
    end();
    if (on_failed) on_failed(*failure_);
    return;
  }
  if (key_) seal_unsent();
  if (failure_) return;
  const bool shrunk = backlog() < std::exchange(last_backlog_, backlog());
  if (closing_ && (backlog() == 0 || !key_)) return end();
  if (closing_ && shrunk) deadline_.after(overlay_.env.settings.channel_timeout);
  if (const auto on_room = user.on_room) on_room();
}

void EndToEndSession::fail(const Error& error) {
  if (!failure_) failure_ = error;
  work_timer_.soon();
}

void EndToEndSession::end() {
  if (ended_) return;
  ended_ = true;
  deadline_.cancel();
  if (byte_stream_) byte_stream_->reset();
  on_ended_();
}

}  // namespace chordd
