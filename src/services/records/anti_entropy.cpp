#include "services/records/anti_entropy.hpp"

#include <algorithm>
#include <span>

namespace chordd {
namespace {

/// Any arc was held by three peers in a row, so catching up ends after so many that are not new themselves.
constexpr std::size_t former_holders = 3;
constexpr Duration established_after = 1min;
constexpr std::size_t max_waiting = 16'384;
constexpr Backoff::Rule repair_backoff{200ms, 1min, 2};
constexpr Duration min_round_period = 10s;
constexpr Duration round_period = 5min;

}  // namespace

AntiEntropy::AntiEntropy(Overlay& overlay, LocalStore& local_store, VersionClock& time,
                         QuorumGuard& quorum_guard)
    : overlay_(overlay),
      env_(overlay.env),
      local_store_(local_store),
      time_(time),
      quorum_guard_(quorum_guard),
      round_timer_(env_.clock, [this] { begin_round(); }) {
  overlay.links.on(this, &AntiEntropy::on_resync);
  overlay.ring.entered.connect([this] {
    entered_ = env_.now();
    fall_behind();
  });
  overlay.ring.arc_moved.connect([this](RingId old_start) { on_arc_moved(old_start); });
  overlay.ring.changed.connect([this] { on_ring_changed(); });
  overlay.links.woke.connect([this] { fall_behind(); });
  const auto doubt = [this](PeerId peer) {
    if (std::ranges::count(replicas_, peer) > 0) note_gap();
  };
  overlay.links.vacated.connect(doubt);
  overlay.links.interrupted.connect(doubt);
  time.started.connect([this] { note_gap(); });
  quorum_guard.changed.connect([this] { release_waiting(); });
}

std::vector<Contact> AntiEntropy::replicas() const {
  std::vector<Contact> contacts;
  for (const Contact& each : overlay_.ring.successors()) {
    if (contacts.size() == max_replicas) break;
    if (overlay_.links.usable(each)) contacts.push_back(each);
  }
  return contacts;
}

bool AntiEntropy::passes_over(const std::vector<PeerId>& chosen) const {
  const std::vector<Contact>& all = overlay_.ring.successors();
  return !std::ranges::equal(std::span(all).first(std::min(all.size(), max_replicas)), chosen, {},
                             &Contact::id);
}

void AntiEntropy::when_caught_up(RingId id, std::function<void()> action) {
  if (!overlay_.ring.owns(id)) return;
  if (caught_up_ && !quorum_guard_.reforming()) return action();
  if (waiting_.size() == max_waiting) {
    ++env_.counters.entries_refused;
    return;
  }
  waiting_.emplace_back(id, std::move(action));
  if (!current_ && !round_timer_.running()) round_timer_.soon();
}

void AntiEntropy::release_waiting() {
  if (!caught_up_ || quorum_guard_.reforming()) return;
  for (auto& [id, action] : std::exchange(waiting_, {})) when_caught_up(id, std::move(action));
}

void AntiEntropy::on_compare(const Caller& caller, const wire::Compare& question) {
  wire::Listing listing = RangeSync::answer(env_.disk, question);
  listing.set_established(overlay_.ring.member() && env_.now() - entered_ >= established_after);
  listing.set_time(time_.now());
  overlay_.rpc.reply(caller, listing);
}

void AntiEntropy::on_resync(const Contact& /*from*/, const wire::Resync& /*message*/) {
  fall_behind();
}

void AntiEntropy::on_arc_moved(RingId old_start) {
  const Ring& ring = overlay_.ring;
  if (ring.arc_start() == old_start) return;
  const bool shrunk = between(ring.arc_start(), old_start, overlay_.self.ring_id());
  if (shrunk && time_.running() && ring.predecessor())
    overlay_.links.send(*ring.predecessor(), wire::Resync());
  // A peer that was alone may only have been cut off.
  if (!shrunk || old_start == overlay_.self.ring_id()) fall_behind();
}

void AntiEntropy::on_ring_changed() {
  if (!overlay_.ring.member()) {
    waiting_.clear();
    return fall_behind();
  }
  const std::vector<Contact> due = replicas();
  if (std::ranges::equal(due, replicas_, {}, &Contact::id)) return;
  backoff_.reset();
  note_gap();
}

void AntiEntropy::fall_behind() {
  caught_up_ = false;
  current_.reset();
  backoff_.reset();
  note_gap();
}

void AntiEntropy::note_gap() {
  in_line_ = false;
  gaps_left_ = true;
  if (!current_ && (time_.running() || !local_store_.empty() || !waiting_.empty()))
    round_timer_.within(backoff_.pause());
}

void AntiEntropy::note_written_to(const std::vector<Contact>& chosen) {
  if (!std::ranges::equal(chosen, replicas_, {}, &Contact::id)) note_gap();
}

void AntiEntropy::begin_round() {
  if (!overlay_.ring.member() || paused_) return;
  const std::vector<Contact> due = replicas();
  if (!std::ranges::equal(due, replicas_, {}, &Contact::id)) replicas_since_ = env_.now();
  replicas_.clear();
  for (const Contact& each : due) replicas_.push_back(each.id);
  const std::vector<Contact>& partners = caught_up_ ? due : overlay_.ring.successors();
  partners_.assign(partners.begin(), partners.end());
  established_ = 0;
  gaps_left_ = false;
  advance();
}

void AntiEntropy::advance() {
  current_.reset();
  if (std::erase_if(partners_, [&](const Contact& each) { return !overlay_.links.usable(each); }) > 0)
    gaps_left_ = true;
  if (!partners_.empty() && established_ < former_holders) {
    const Contact partner = partners_.front();
    partners_.pop_front();
    current_ = RangeSync::start(
        overlay_, local_store_, time_,
        {partner, keys_of_arc(overlay_.ring.arc_start(), overlay_.self.ring_id()), true, caught_up_},
        [this](const auto& outcome) { on_reconciled(outcome); });
    return;
  }
  if (!caught_up_) {
    caught_up_ = true;
    round_timer_.soon();
    return release_waiting();
  }
  in_line_ = !gaps_left_ && !passes_over(replicas_);
  if (in_line_) {
    backoff_.reset();
  } else {
    backoff_.grow(repair_backoff);
  }
  // A new replica may just have been told that it was none, and may be about to drop what it has.
  const Duration rest = std::clamp(env_.now() - replicas_since_, min_round_period, round_period);
  if (time_.running() || !in_line_)
    round_timer_.after(env_.random.jitter(in_line_ ? rest : backoff_.pause()));
}

void AntiEntropy::on_reconciled(const Result<RangeSync::Outcome>& outcome) {
  if (!outcome && outcome.error().code != ErrorCode::Unreachable && !caught_up_) {
    current_.reset();
    return round_timer_.after(repair_backoff.first);
  }
  // What came from the second replica is news to the first.
  gaps_left_ = gaps_left_ || !outcome || outcome->incomplete || outcome->pulled;
  if (outcome && outcome->established) ++established_;
  if (!caught_up_ && (!outcome || !outcome->established)) {
    // It will take more of them, so their links are opened together.
    for (const Contact& each : partners_) overlay_.links.check(each);
  }
  advance();
}

void AntiEntropy::pause(bool paused) {
  if (paused_ == paused) return;
  paused_ = paused;
  current_.reset();
  backoff_.reset();
  note_gap();
}

}  // namespace chordd
