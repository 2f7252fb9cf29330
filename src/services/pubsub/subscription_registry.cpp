#include "services/pubsub/subscription_registry.hpp"

#include <algorithm>

#include "core/digest.hpp"
#include "core/text.hpp"
#include "core/timing.hpp"
#include "services/records/records.hpp"

namespace chordd {
namespace {

constexpr std::size_t largest_enrolment = 512;
constexpr std::uint32_t max_hand_backs = 64;
constexpr int enrolments_per_frame = 200;

}  // namespace

RingId subject_position(std::string_view subject, Part part) {
  return part == wire::Enrol::WORKER ? queue_position(subject)
                                     : RingId::of(std::string("topic ").append(subject));
}

SubscriptionRegistry::SubscriptionRegistry(Overlay& overlay)
    : overlay_(overlay),
      env_(overlay.env),
      replicas_(overlay,
                [this](const Contact& successor) {
                  copy(successor, overlay_.ring.arc_start(), overlay_.self.ring_id());
                }),
      sweep_timer_(env_.clock, [this] { sweep(); }) {
  overlay.rpc.serve(this, &SubscriptionRegistry::on_enrol);
  overlay.links.on(this, &SubscriptionRegistry::on_copies);
  overlay.ring.changed.connect([this] {
    if (!rolls_.empty()) replicas_.refresh_soon();
  });
  overlay.ring.arc_moved.connect([this](RingId old_start) {
    const Ring& ring = overlay_.ring;
    replicas_.forget();
    if (ring.predecessor() && between(ring.arc_start(), old_start, overlay_.self.ring_id()))
      copy(*ring.predecessor(), old_start, ring.arc_start());
  });
}

std::vector<std::string> SubscriptionRegistry::names(const std::string& subject, Part part) const {
  std::vector<std::string> found;
  const auto roll = rolls_.find({subject, part});
  if (roll == rolls_.end()) return found;
  for (const auto& [folded, entry] : roll->second.entries) {
    if (!entry.enrolment.gone() && env_.now() - entry.renewed < timing::subscription_life)
      found.push_back(entry.enrolment.name());
  }
  return found;
}

std::vector<std::string> SubscriptionRegistry::awaited_queues() const {
  std::vector<std::string> queues;
  for (const auto& [key, roll] : rolls_) {
    if (key.second == wire::Enrol::WORKER && overlay_.ring.owns(roll.position)) queues.push_back(key.first);
  }
  return queues;
}

/// False if there is no room.
bool SubscriptionRegistry::merge(const wire::Enrol& enrolment) {
  if (enrolment.ByteSizeLong() > largest_enrolment || !Name::parse(enrolment.name()) ||
      !wire::Enrol::Part_IsValid(enrolment.part())) {
    ++env_.counters.frames_malformed;
    return false;
  }
  sweep_timer_.within(timing::subscription_life);
  const std::pair key(enrolment.subject(), enrolment.part());
  const std::string folded = lower_ascii(enrolment.name());
  const auto known = rolls_.find(key);
  const bool is_new = known == rolls_.end() || !known->second.entries.contains(folded);
  if (is_new && (size_ >= env_.settings.limits_names ||
                 (known != rolls_.end() && known->second.entries.size() >= limits::recipients))) {
    ++env_.counters.entries_refused;
    return false;
  }
  Roll& roll =
      known != rolls_.end() ? known->second : rolls_[key] = {subject_position(key.first, key.second)};
  Entry& entry = roll.entries[folded];
  const TimePoint renewed = env_.now() - std::chrono::milliseconds(enrolment.age_ms());
  const bool later = entry.enrolment.run() == enrolment.run() ? enrolment.serial() > entry.enrolment.serial()
                                                              : renewed >= entry.renewed;
  if (!is_new && !later) return true;
  const bool joins = (is_new || entry.enrolment.gone()) && !enrolment.gone();
  size_ += is_new ? 1 : 0;
  entry = {enrolment, renewed};
  if (joins && enrolment.part() == wire::Enrol::WORKER) worker_added(enrolment.subject(), enrolment.name());
  return true;
}

void SubscriptionRegistry::on_enrol(const Caller& caller, const wire::Enrol& question) {
  if (!overlay_.ring.owns(subject_position(question.subject(), question.part()))) return;
  wire::Members answer;
  answer.set_full(!merge(question));
  if (!answer.full()) {
    wire::CopyEnrolments message;
    *message.add_enrolments() = question;
    for (const auto& [replica, hold] : replicas_.holders()) overlay_.links.send(replica, message);
    replicas_.refresh_soon();
  }
  if (question.part() != wire::Enrol::WORKER && !question.gone()) {
    const Part other =
        question.part() == wire::Enrol::SUBSCRIBER ? wire::Enrol::PUBLISHER : wire::Enrol::SUBSCRIBER;
    std::string all;
    for (std::string& name : names(question.subject(), other)) {
      all.append(name).push_back(' ');
      answer.add_names(std::move(name));
    }
    answer.set_digest(leading_bits(sha256(all)));
    if (answer.digest() == question.digest()) answer.clear_names();
  }
  overlay_.rpc.reply(caller, answer);
}

void SubscriptionRegistry::on_copies(const Contact& /*from*/, const wire::CopyEnrolments& message) {
  if (!overlay_.self.super()) return;
  wire::CopyEnrolments further;
  for (const wire::Enrol& each : message.enrolments()) {
    if (merge(each) && !overlay_.ring.owns(subject_position(each.subject(), each.part())))
      *further.add_enrolments() = each;
  }
  if (message.handed_back() == 0) return;
  replicas_.forget();
  replicas_.refresh_soon();
  further.set_handed_back(message.handed_back() + 1);
  if (overlay_.ring.predecessor() && !further.enrolments().empty() && message.handed_back() < max_hand_backs)
    overlay_.links.send(*overlay_.ring.predecessor(), further);
}

void SubscriptionRegistry::copy(const Contact& to, RingId after, RingId last) {
  wire::CopyEnrolments message;
  message.set_handed_back(last != overlay_.self.ring_id() ? 1 : 0);
  for (const auto& [key, roll] : rolls_) {
    if (!in_arc(roll.position, after, last)) continue;
    for (const auto& [folded, entry] : roll.entries) {
      if (message.enrolments_size() == enrolments_per_frame) {
        overlay_.links.send(to, message);
        message.clear_enrolments();
      }
      (*message.add_enrolments() = entry.enrolment)
          .set_age_ms(whole_ms<std::uint32_t>(env_.now() - entry.renewed));
    }
  }
  if (!message.enrolments().empty()) overlay_.links.send(to, message);
}

void SubscriptionRegistry::sweep() {
  for (auto& [key, roll] : rolls_) {
    size_ -= std::erase_if(roll.entries, [&](const auto& each) {
      return env_.now() - each.second.renewed >= timing::subscription_life;
    });
  }
  std::erase_if(rolls_, [](const auto& each) { return each.second.entries.empty(); });
  if (rolls_.empty()) {
    replicas_.forget();
  } else {
    sweep_timer_.after(timing::subscription_renewal);
  }
}

}  // namespace chordd
