#include "services/ranges/range_move.hpp"

namespace chordd {

using Step = SetChange::Step;

RangeMove::RangeMove(Parts parts, RingRange range, SetChange change, bool optional,
                     std::function<void(bool)> done)
    : parts_(parts),
      range_(range),
      change_(std::move(change)),
      optional_(optional),
      done_(std::move(done)),
      step_timer_(parts.overlay.env.clock, [this] { end_step(); }) {}

void RangeMove::begin_step() {
  unanswered_ = change_.addressees().size();
  if (unanswered_ == 0) return step_timer_.soon();
  // One source after another, so that no record is fetched twice.
  if (change_.step() == Step::Pulling) return pull_next();
  for (const Holder& each : change_.addressees()) {
    if (change_.step() == Step::Pushing) {
      copy(each, false, [this] { on_answered(); });
    } else if (change_.step() == Step::Accepting) {
      ask<wire::Accept>(each);
    } else {
      ask<wire::Prepare>(each);
    }
  }
}

template <class Question>
void RangeMove::ask(const Holder& holder) {
  RangePiece piece{range_, {change_.from().sets, change_.proposal()}};
  Question question;
  encode_piece(piece, *question.mutable_range());
  Rpc& rpc = parts_.overlay.rpc;
  rpc.ask<wire::Voted>(parts_.locator.find(holder), question, rpc.upkeep_timeout(), requests_,
                       [this, holder](const Result<wire::Voted>& answer) {
                         const auto keep_alive = shared_from_this();
                         on_voted(holder, answer);
                       });
}

bool RangeMove::is_newcomer(const Holder& holder) const {
  return change_.proposal().set.has(holder.peer, holder.disk) &&
         !change_.from().lists(holder.peer, holder.disk);
}

void RangeMove::on_voted(const Holder& holder, const Result<wire::Voted>& answer) {
  const auto standing = answer ? Standing::decode(answer->standing()) : std::nullopt;
  const bool stays = standing && standing->disk == holder.disk && !standing->leaving;
  if (optional_ && is_newcomer(holder) && !stays) abandoned_ = true;
  if (standing && standing->pieces.size() == 1 && standing->pieces[0].range.contains(range_.first)) {
    range_.last = std::min(range_.last, standing->pieces[0].range.last);
    if (!answer->has_refusal()) change_.on_vote(standing->vote(holder.peer, range_.first));
    parts_.table.learn(standing->pieces);
  }
  on_answered();
}

void RangeMove::pull_next() {
  if (unanswered_ == 0) return flush_and_end_step();
  copy(change_.addressees()[--unanswered_], true, [this] { pull_next(); });
}

/// What is pushed next is read from the disk, so all that this peer has must be there.
void RangeMove::flush_and_end_step() {
  parts_.local_store.write({}, requests_.guard([this](const Result<void>& written) {
    abandoned_ = abandoned_ || !written;
    step_timer_.soon();
  }));
}

void RangeMove::copy(const Holder& holder, bool pull, const std::function<void()>& then) {
  if (holder.peer == parts_.overlay.self.id()) {
    change_.on_copied(holder.peer);
    return then();
  }
  const auto done = [this, holder, then](const Result<RangeSync::Outcome>& outcome) {
    if (outcome && !outcome->incomplete) change_.on_copied(holder.peer);
    if (!outcome && optional_ && is_newcomer(holder)) abandoned_ = true;
    then();
  };
  copies_.push_back(RangeSync::start(parts_.overlay, parts_.local_store, parts_.time,
                                     {parts_.locator.find(holder), {keys_of(range_)}, pull, !pull}, done));
}

void RangeMove::on_answered() {
  if (--unanswered_ == 0) step_timer_.soon();
}

void RangeMove::end_step() {
  copies_.clear();
  change_.end_step();
  const bool chosen = change_.step() == Step::Chosen;
  if (!chosen && !abandoned_ && change_.step() != Step::Failed && !parts_.overlay.env.disk.trouble())
    return begin_step();
  // The callbacks may destroy the move.
  const auto self = shared_from_this();
  if (chosen) parts_.table.learn({{range_, {{change_.proposal().set}}}});
  done_(chosen);
}

}  // namespace chordd
