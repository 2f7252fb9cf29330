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
    resolver_.resolve(*recipient, overlay_.rpc.upkeep_timeout(), [=, this](const Result<Binding>& binding) {
      if (!binding) return done();
      overlay_.rpc.ask<wire::Reply>(binding->location, question, overlay_.rpc.upkeep_timeout(),
                                    [done](const auto&) { done(); });
    });
  }

  /// The same with an answer, and with no look-up if it is where it was.
  template <class Answer, class Question>
  void ask(const std::string& name, const std::shared_ptr<const Question>& question, CancelScope& scope,
           const Callback<Answer>& done) {
    const auto recipient = Recipient::parse(name);
    if (!recipient || recipient->location) return overlay_.deferred.call(done, invalid("that is not a name"));
    const Duration timeout = overlay_.rpc.upkeep_timeout();
    const auto look_up = [=, this, &scope, wanted = scope.token()] {
      resolver_.resolve(*recipient, timeout, [=, this, &scope](const Result<Binding>& binding) {
        if (wanted.expired()) return;
        if (!binding) return done(binding.error());
        overlay_.rpc.ask<Answer>(binding->location, *question, timeout, scope, done);
      });
    };
    const Binding* known = resolver_.cached(*recipient);
    if (known == nullptr) return look_up();
    // If it has moved, the bounce comes at once, or its former super peer has frozen and there is none.
    overlay_.rpc.ask<Answer>(known->location, *question, 2 * overlay_.rpc.rto(), scope,
                             [=](const Result<Answer>& answer) {
                               if (answer) return done(answer);
                               look_up();
                             });
  }

 private:
  using Key = std::pair<std::string, Part>;

  struct Enrolment {
    Enrolment(Clock& clock, std::function<void()> on_timer) : timer(clock, std::move(on_timer)) {}

    Callback<wire::Members> answered;
    /// The last answer, so that the next need not repeat it.
    wire::Members members;
    CancelScope request;
    Timer timer;
  };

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
};

}  // namespace chordd
