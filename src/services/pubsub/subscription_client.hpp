#pragma once

#include <map>
#include <memory>

#include "services/naming/name_lease.hpp"
#include "services/naming/resolver.hpp"
#include "services/pubsub/subscription_registry.hpp"

namespace chordd {

/// Keeps this peer's name in the directory, for each subject that it has a part in.
class SubscriptionClient {
 public:
  SubscriptionClient(Overlay& overlay, NameLease& name_lease, Resolver& resolver);

  /// `answered` runs after each try, the renewals too. It may withdraw.
  void enrol(const std::string& subject, Part part, Callback<wire::Members> answered);
  void withdraw(const std::string& subject, Part part);

  /// Asks a peer that the directory has named, wherever it is now. `done` runs however that ends.
  template <class Question>
  void tell(const std::string& name, const Question& question, const std::function<void()>& done) {
    const auto recipient = Recipient::parse(name);
    if (!recipient || recipient->location) return overlay_.deferred.add(done);
    look_up(inquiry_for<wire::Reply>(*recipient, std::make_shared<const Question>(question), lifetime_,
                                     [done](const auto&) { done(); }));
  }

  /// The same with an answer, and with no look-up if it is where it was.
  template <class Answer, class Question>
  void ask(const std::string& name, const std::shared_ptr<const Question>& question, CancelScope& scope,
           const Callback<Answer>& done) {
    const auto recipient = Recipient::parse(name);
    if (!recipient || recipient->location) return overlay_.deferred.call(done, invalid("that is not a name"));
    ask_where_it_was(inquiry_for<Answer>(*recipient, question, scope, done));
  }

 private:
  using Key = std::pair<std::string, Part>;
  using OnError = std::function<void(const Error&)>;

  /// A question to a peer that may be moving.
  struct Inquiry {
    Recipient recipient;
    /// Sends the question to that place. An answer goes straight to whoever asked.
    std::function<void(const Location&, Duration timeout, const OnError&)> ask_there;
    OnError give_up;
    CancelScope::Token wanted;
    bool has_waited = false;
  };

  struct Enrolment {
    Enrolment(Clock& clock, std::function<void()> on_timer) : timer(clock, std::move(on_timer)) {}

    Callback<wire::Members> answered;
    /// The last answer, so that the next need not repeat it.
    wire::Members members;
    CancelScope request;
    Timer timer;
  };

  template <class Answer, class Question>
  Inquiry inquiry_for(const Recipient& recipient, const std::shared_ptr<const Question>& question,
                      CancelScope& scope, const Callback<Answer>& done) {
    const auto ask_there = [=, this, &scope](const Location& location, Duration timeout,
                                             const OnError& failed) {
      overlay_.rpc.ask<Answer>(location, *question, timeout, scope, [=](const Result<Answer>& answer) {
        if (answer) return done(answer);
        failed(answer.error());
      });
    };
    return {recipient, ask_there, done, scope.token()};
  }

  void ask_where_it_was(const Inquiry& inquiry);
  void look_up(const Inquiry& inquiry);
  void wait_for_new_binding(Inquiry inquiry);
  void resume_inquiries();
  wire::Enrol question_for(const Key& key);
  void on_rebind(const wire::Rebind& message);
  void renew(const Key& key);

  Overlay& overlay_;
  NameLease& name_lease_;
  Resolver& resolver_;
  std::map<Key, Enrolment> enrolments_;
  std::uint64_t serial_ = 0;
  /// The name that they are under; empty while this peer has none.
  std::string name_;
  /// By when each is to be looked up again.
  std::multimap<TimePoint, Inquiry> waiting_;
  Timer waiting_timer_;
  CancelScope lifetime_;
};

}  // namespace chordd
