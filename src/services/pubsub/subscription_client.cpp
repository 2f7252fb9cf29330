#include "services/pubsub/subscription_client.hpp"
#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr Duration enrol_pause = 1s;

}  // namespace

SubscriptionClient::SubscriptionClient(Overlay& overlay, NameLease& name_lease, Resolver& resolver)
    : overlay_(overlay),
      name_lease_(name_lease),
      resolver_(resolver),
      waiting_timer_(overlay.env.clock, [this] { resume_inquiries(); }) {
  name_lease.changed.connect([this] {
    const std::string name = name_lease_.held() ? name_lease_.name().text() : std::string();
    if (name_ == name) return;
    name_ = name;
    for (auto& [key, enrolment] : enrolments_) enrolment.timer.soon();
  });
  name_lease.rebound.connect([this](const wire::Rebind& message) { on_rebind(message); });
}

void SubscriptionClient::enrol(const std::string& subject, Part part, Callback<wire::Members> answered) {
  const Key key(subject, part);
  Enrolment& enrolment =
      enrolments_.try_emplace(key, overlay_.env.clock, [this, key] { renew(key); }).first->second;
  enrolment.answered = std::move(answered);
  enrolment.timer.soon();
}

wire::Enrol SubscriptionClient::question_for(const Key& key) {
  wire::Enrol question;
  question.set_subject(key.first);
  question.set_part(key.second);
  question.set_name(name_);
  question.set_run(overlay_.self.run());
  question.set_serial(++serial_);
  return question;
}

void SubscriptionClient::renew(const Key& key) {
  if (name_.empty()) return;
  Enrolment& enrolment = enrolments_.at(key);
  enrolment.request.cancel();
  wire::Enrol question = question_for(key);
  question.set_digest(enrolment.members.digest());
  overlay_.rpc.ask<wire::Members>(
      subject_position(key.first, key.second), question, overlay_.rpc.upkeep_timeout(), enrolment.request,
      [this, &enrolment](const Result<wire::Members>& members) {
        enrolment.timer.within(
            overlay_.env.random.jitter(members ? timing::subscription_renewal : enrol_pause));
        // A copy, since it may withdraw.
        const auto answered = enrolment.answered;
        if (!members) return answered(members);
        if (members->digest() == 0 || members->digest() != enrolment.members.digest())
          enrolment.members = *members;
        if (!members->full()) return answered(enrolment.members);
        answered(Error{ErrorCode::Overloaded,
                       "the super peer that lists the topic's peers has no room for this one"});
      });
}

void SubscriptionClient::withdraw(const std::string& subject, Part part) {
  if (enrolments_.erase({subject, part}) == 0 || name_.empty()) return;
  wire::Enrol question = question_for({subject, part});
  question.set_gone(true);
  overlay_.rpc.ask<wire::Members>(subject_position(subject, part), question, overlay_.rpc.upkeep_timeout(),
                                  [](const auto&) {});
}

void SubscriptionClient::on_rebind(const wire::Rebind& message) {
  for (auto& [key, enrolment] : enrolments_) {
    if (in_arc(subject_position(key.first, key.second), RingId{message.after()}, RingId{message.last()}))
      enrolment.timer.soon();
  }
}

void SubscriptionClient::ask_where_it_was(const Inquiry& inquiry) {
  const Binding* known = resolver_.cached(inquiry.recipient);
  if (known == nullptr) return look_up(inquiry);
  // If it has moved, the bounce comes at once, or its former super peer has frozen and there is none.
  inquiry.ask_there(known->location, 2 * overlay_.rpc.rto(),
                    [this, inquiry](const Error&) { look_up(inquiry); });
}

void SubscriptionClient::look_up(const Inquiry& inquiry) {
  const Duration timeout = overlay_.rpc.upkeep_timeout();
  resolver_.resolve(inquiry.recipient, timeout, [=, this](const Result<Binding>& binding) {
    if (inquiry.wanted.expired()) return;
    if (!binding) return inquiry.give_up(binding.error());
    inquiry.ask_there(binding->location, timeout, [this, inquiry](const Error& error) {
      if (error.code != ErrorCode::Unreachable || inquiry.has_waited) return inquiry.give_up(error);
      wait_for_new_binding(inquiry);
    });
  });
}

/// A peer that is not where its name points has either gone, or moved just now and is binding its name anew.
void SubscriptionClient::wait_for_new_binding(Inquiry inquiry) {
  inquiry.has_waited = true;
  const TimePoint due = overlay_.env.now() + overlay_.rpc.rto();
  waiting_.emplace(due, std::move(inquiry));
  waiting_timer_.by(due);
}

void SubscriptionClient::resume_inquiries() {
  while (!waiting_.empty() && waiting_.begin()->first <= overlay_.env.now()) {
    const auto node = waiting_.extract(waiting_.begin());
    if (!node.mapped().wanted.expired()) look_up(node.mapped());
  }
  if (!waiting_.empty()) waiting_timer_.by(waiting_.begin()->first);
}

}  // namespace chordd
