#include "services/streams/duplex_stream.hpp"

#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::size_t largest_piece = 128 * limits::kib;

}  // namespace

Error not_accepted(const std::string& name) {
  return make_error(ErrorCode::TimedOut, "timed out waiting for {} to accept the stream", quote(name));
}

DuplexStream::DuplexStream(Clock& clock, std::shared_ptr<EndToEndSession> session, std::string other,
                           std::optional<Duration> accept_within)
    : session_(std::move(session)),
      other_(std::move(other)),
      opening_(accept_within.has_value()),
      accept_timer_(clock,
                    [this] {
                      session_->abort();
                      on_failed(not_accepted(other_));
                    }),
      settle_timer_(clock, [this] { settle(wrote_ ? *failure_ : Result<void>()); }) {
  if (accept_within) accept_timer_.after(*accept_within);
  session_->user = {[this](const wire::Note& note, const Payload& payload) { return on_note(note, payload); },
                    [this] { reader.room(); }, [this](const Error& error) { on_failed(error); }};
  session_->resume();
}

DuplexStream::~DuplexStream() {
  // A confirmation may still be on its way, too.
  if (finished_ || session_->backlog() < largest_piece) {
    session_->close();
  } else {
    session_->abort();
  }
}

void DuplexStream::act_as_connection() {
  is_connection_ = wrote_ = true;
  session_->make_interactive();
}

bool DuplexStream::ready() const {
  return settled_ || (!opening_ && (session_->failed() || session_->has_room()));
}

void DuplexStream::write(std::string_view bytes) {
  wire::Note note;
  note.set_data(0);
  for (; !bytes.empty() && !finished_; bytes.remove_prefix(std::min(bytes.size(), largest_piece))) {
    wrote_ = true;
    session_->send(note, bytes.substr(0, largest_piece));
  }
  if (failure_ && wrote_) settle_timer_.soon();
}

void DuplexStream::finish() {
  if (finished_) return;
  finished_ = true;
  wire::Note note;
  note.set_end(0);
  session_->send(note);
  // The other program need not read to learn that there is nothing.
  if (!wrote_) settle_timer_.soon();
}

void DuplexStream::confirm() {
  wire::Note note;
  note.set_done(true);
  if (ended_) session_->send(note);
}

bool DuplexStream::on_note(const wire::Note& note, const Payload& payload) {
  if (note.has_welcome() && opening_) {
    opening_ = false;
    accept_timer_.cancel();
    reader.opened({1});
  }
  if (note.has_data() && !opening_ && !ended_ && payload.size() > 0) {
    if (reader.bytes(payload)) return true;
    if (!is_connection_ || !session_->failed()) return false;
    ended_ = true;
    reader.ended(session_->failure());
  }
  if (note.has_end() && !opening_ && !ended_) {
    ended_ = true;
    reader.ended({});
  }
  if (note.has_done() && finished_) settle({});
  return true;
}

void DuplexStream::on_failed(const Error& error) {
  accept_timer_.cancel();
  if (opening_) {
    opening_ = false;
    return reader.opened({0, {{other_, error}}});
  }
  if (!ended_) {
    ended_ = true;
    reader.ended(error);
  }
  // A program that has written nothing so far may yet finish without loss.
  if (wrote_) {
    settle(error);
  } else {
    failure_ = error;
  }
}

void DuplexStream::settle(const Result<void>& result) {
  if (settled_) return;
  settled_ = true;
  reader.settled(result ? chord::Receipt{1} : chord::Receipt{0, {{other_, result.error()}}});
  reader.room();
}

}  // namespace chordd
