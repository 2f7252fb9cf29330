#include "services/ranges/range_reporter.hpp"

namespace chordd {
namespace {

constexpr Duration first_report_pause = 20ms;
constexpr Duration max_report_pause = 5s;
constexpr Duration report_period = 5min;
/// Owners tell their holders of changes themselves, so reports need not be quick about those.
constexpr Duration holder_report_delay = 2s;

}  // namespace

RangeReporter::RangeReporter(Overlay& overlay, RangeTable& table, const Replica& replica)
    : overlay_(overlay), env_(overlay.env), table_(table), replica_(replica), timer_(env_.clock, [this] {
        begin_round();
      }) {
  const auto report_later = [this] {
    if (table_.states().size() > 1 || !table_.at({}).sets.empty()) timer_.within(holder_report_delay);
  };
  overlay.self.moved.connect([this] { report_soon(); });
  overlay.links.woke.connect([this] { report_soon(); });
  overlay.ring.changed.connect(report_later);
  table.changed.connect(report_later);
}

void RangeReporter::report_soon() {
  at_rest_ = false;
  outdated_ = true;
  backoff_.reset();
  timer_.soon();
}

void RangeReporter::begin_round() {
  if (!ranges_.empty() || !overlay_.self.location()) return;
  outdated_ = moving_ = unsettled_ = false;
  for (const RingRange range : table_.bound_ranges()) ranges_.push_back(range);
  if (!ranges_.empty()) return report_next();
  at_rest_ = true;
}

void RangeReporter::report_next() {
  const RingRange range = ranges_.front();
  wire::Compare question;
  wire::Survey& survey = *question.mutable_survey();
  survey.set_first(range.first.value);
  survey.set_last(range.last.value);
  survey.set_report(true);
  replica_.standing(range).encode(*survey.mutable_standing());
  overlay_.rpc.ask<wire::Listing>(range.first, question, overlay_.rpc.upkeep_timeout(),
                                  [this](const auto& answer) { on_answer(answer); });
}

void RangeReporter::on_answer(const Result<wire::Listing>& answer) {
  RingRange& range = ranges_.front();
  const auto standing = answer ? Standing::decode(answer->surveyed().standing()) : std::nullopt;
  if (standing) table_.learn(standing->pieces);
  // An owner of release 0.1 gives no outlook, and moves nothing.
  const auto outlook = standing ? answer->surveyed().outlook() : wire::Surveyed::STUCK;
  if (outlook == wire::Surveyed::MOVING) last_movement_ = env_.now();
  moving_ = moving_ || !answer || outlook == wire::Surveyed::MOVING;
  unsettled_ = unsettled_ || outlook != wire::Surveyed::SETTLED;
  const RingId last = standing ? RingId{answer->surveyed().last()} : range.last;
  if (range.contains(last) && last != range.last) {
    range.first = last + 1;
  } else {
    ranges_.pop_front();
  }
  if (!ranges_.empty()) return report_next();

  at_rest_ = !moving_ && !outdated_;
  const Duration pause =
      backoff_.grow({first_report_pause, replica_.leaving ? holder_report_delay / 4 : max_report_pause, 1.5});
  timer_.within(outdated_ ? Duration::zero() : env_.random.jitter(unsettled_ ? pause : report_period));
}

}  // namespace chordd
