#include "services/streams/multicast_sender.hpp"

#include "core/digest.hpp"

#include <algorithm>

#include "core/text.hpp"
#include "services/streams/duplex_stream.hpp"

namespace chordd {

std::string key_for_epoch(const std::string& key, std::uint64_t epoch) {
  return epoch == 0 ? key : sha256(fmt::format("chord stream {} {}", epoch, key)).substr(0, key.size());
}

MulticastSender::MulticastSender(Overlay& overlay, EndToEndSessions& sessions,
                                 const std::vector<std::string>& names, const std::string& channel,
                                 Duration timeout)
    : overlay_(overlay),
      env_(overlay.env),
      accept_timer_(env_.clock,
                    [this] {
                      for (auto each = receivers_.begin(); each != receivers_.end();) {
                        const auto receiver = each++;
                        if (!receiver->accepted) retire(receiver, not_accepted(receiver->name));
                      }
                    }),
      advance_timer_(env_.clock, [this] { advance(); }),
      watch_timer_(env_.clock, [this] { watch(); }) {
  open_.set_purpose(wire::Note::Open::MULTICAST);
  open_.set_channel(channel);
  open_.set_id(env_.random.nonzero());
  open_.set_key(env_.cryptography.new_key());
  std::set<std::string> distinct;
  for (const std::string& name : names) {
    const Recipient recipient = *Recipient::parse(name);
    if (!distinct.insert(recipient.name.folded()).second) continue;
    const auto receiver =
        receivers_.insert(receivers_.end(), {name, sessions.open(recipient, open_, timeout)});
    receiver->session->user = {
        .on_note =
            [this, receiver](const wire::Note& note, const Payload&) {
              on_note(receiver, note);
              return true;
            },
        .on_failed = [this, receiver](const Error& error) { retire(receiver, error); }};
  }
  accept_timer_.after(timeout);
}

MulticastSender::~MulticastSender() {
  for (const Receiver& receiver : receivers_) {
    if (end_sent_) {
      receiver.session->close();
    } else {
      receiver.session->abort();
    }
  }
}

void MulticastSender::write(std::string_view bytes) {
  for (; !bytes.empty() && !finished_ && !settled_;
       bytes.remove_prefix(std::min(bytes.size(), limits::bundle)))
    chunks_.emplace_back(std::string(bytes.substr(0, limits::bundle)));
  transmit();
}

void MulticastSender::finish() {
  finished_ = true;
  transmit();
}

void MulticastSender::transmit() {
  if (opening_ || receivers_.empty()) return;
  for (; !ready() && sent_weight_ < multicast_window; ++sent_) {
    const Payload& chunk = chunks_[sent_ - base_];
    sent_weight_ += chunk_weight(chunk);
    wire::Chunk meta;
    meta.set_number(sent_);
    meta.set_epoch(bytes_sealed_ / bytes_per_epoch);
    bytes_sealed_ += chunk.size();
    wire::Header header = header_for<wire::Chunk>();
    header.set_data(true);
    meta.SerializeToString(header.mutable_meta());
    for (Receiver& receiver : receivers_) {
      address_to(header, receiver.session->location(), open_.id());
      if (receiver.have == sent_) receiver.last_arrival = env_.now();
      if (receiver.consumed == sent_) receiver.last_consumed = env_.now();
    }
    overlay_.router.send(
        std::move(header),
        Payload(env_.cryptography.seal(key_for_epoch(open_.key(), meta.epoch()), sent_, chunk.view())));
    watch_timer_.within(overlay_.rpc.repeat_after());
  }
  if (!finished_ || !ready() || end_sent_) return;
  end_sent_ = true;
  wire::Note note;
  note.set_end(sent_);
  for (const Receiver& receiver : receivers_) receiver.session->send(note);
}

void MulticastSender::on_note(Receivers::iterator receiver, const wire::Note& note) {
  if (note.has_welcome()) receiver->accepted = true;
  if (note.has_progress()) on_progress(*receiver, note.progress());
  if (note.has_done() && end_sent_) retire(receiver, {});
  advance_timer_.soon();
}

void MulticastSender::on_progress(Receiver& receiver, const wire::Note::Progress& progress) {
  const std::uint64_t have = std::clamp(progress.have(), receiver.have, sent_);
  const std::uint64_t consumed = std::clamp(progress.consumed(), receiver.consumed, have);
  if (receiver.have != have) {
    receiver.have = have;
    receiver.last_arrival = env_.now();
  }
  if (receiver.consumed != consumed) {
    receiver.consumed = consumed;
    receiver.last_consumed = env_.now();
  }
  if (!progress.has_polled() || !receiver.polled) return;
  receiver.polled = false;
  receiver.last_arrival = env_.now();
  for (receiver.repaired = std::max(receiver.repaired, have);
       receiver.repaired < std::min(progress.polled(), sent_); ++receiver.repaired) {
    wire::Note note;
    note.set_data(receiver.repaired);
    receiver.session->send(note, chunks_[receiver.repaired - base_].view());
    ++env_.counters.segments_resent;
  }
}

void MulticastSender::retire(Receivers::iterator receiver, const Result<void>& result) {
  if (result) {
    ++receipt_.reached;
    receiver->session->close();
  } else {
    receipt_.failures.push_back({receiver->name, result.error()});
    receiver->session->abort();
  }
  receivers_.erase(receiver);
  advance_timer_.soon();
}

void MulticastSender::advance() {
  if (opening_) {
    if (!std::ranges::all_of(receivers_, &Receiver::accepted)) return;
    opening_ = false;
    accept_timer_.cancel();
    reader.opened({receivers_.size(), receipt_.failures});
    if (!receivers_.empty()) reader.ended({});
  }
  if (receivers_.empty()) {
    chunks_.clear();
    base_ = sent_;
    if (!settled_) {
      settled_ = true;
      reader.settled(receipt_);
    }
    return reader.room();
  }
  const std::uint64_t slowest = std::ranges::min_element(receivers_, {}, &Receiver::consumed)->consumed;
  for (; base_ < slowest; ++base_, chunks_.pop_front()) sent_weight_ -= chunk_weight(chunks_.front());
  transmit();
  reader.room();
}

/// A poll travels behind the chunks, so its answer tells the lost ones from the slow ones.
void MulticastSender::watch() {
  const TimePoint now = env_.now();
  const bool somebody_waits = !ready() && std::ranges::count(receivers_, sent_, &Receiver::consumed) > 0;
  wire::Note poll;
  poll.set_poll(sent_);
  for (auto each = receivers_.begin(); each != receivers_.end();) {
    const auto receiver = each++;
    if (receiver->consumed == sent_) continue;
    watch_timer_.within(overlay_.rpc.repeat_after());
    if (receiver->have == sent_ && somebody_waits &&
        now - receiver->last_consumed >= env_.settings.channel_timeout) {
      retire(receiver, make_error(ErrorCode::Overloaded,
                                  "the program at {} has stopped reading, and held the others up",
                                  quote(receiver->name)));
    } else if (receiver->have < sent_ && now - receiver->last_arrival >= overlay_.rpc.repeat_after() &&
               !receiver->polled) {
      receiver->polled = true;
      receiver->session->send(poll);
    }
  }
}

}  // namespace chordd
