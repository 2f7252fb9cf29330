#pragma once

#include <map>
#include <memory>

#include <set>
#include "services/channels/end_to_end_sessions.hpp"
#include "services/streams/stream_end.hpp"

namespace chordd {

/// Streams to the services that this peer's programs expose, for the keys that they allow.
class Ports {
 public:
  struct Caller {
    std::string name;
    std::string fingerprint;
    /// For `accept` or `refuse`; or why it has been turned away.
    Result<std::uint64_t> token;
  };

  struct Service {
    /// One without a fingerprint stands for the key that is pinned for its name.
    std::vector<Recipient> allowed;
    bool allow_all = false;
    /// False if the program has no room to hear of it.
    std::function<bool(const Caller&)> on_caller;
  };

  Ports(Overlay& overlay, const NameLease& name_lease, Resolver& resolver, EndToEndSessions& sessions);

  /// It is in force at once. `done` hears the allowed names for which no key could be pinned in that time.
  Result<void> expose(const std::string& name, Service service, Duration timeout,
                      std::function<void(std::vector<std::string>)> done);
  /// Streams that have been accepted go on.
  void withdraw(const std::string& name);
  Result<std::shared_ptr<StreamEnd>> accept(std::uint64_t token);
  Result<void> refuse(std::uint64_t token, std::string_view reason);

  /// The caller sets the reader at once.
  std::shared_ptr<StreamEnd> open(const Recipient& to, const std::string& service, Duration timeout);

 private:
  struct Offer {
    std::shared_ptr<EndToEndSession> session;
    std::string service;
  };

  std::set<std::string> unpinned(const Service& service) const;
  void pin(const std::string& name, Duration timeout, const Callback<void>& done);
  void pin_all();
  bool allows(const Service& service, const EndToEndSession& session) const;
  void offer(const std::shared_ptr<EndToEndSession>& session, const std::string& service);
  void report_refusal(const EndToEndSession& session, const std::string& service, const Error& error);
  Error not_exposed(const std::string& service) const;
  std::string own_name() const;

  Overlay& overlay_;
  const NameLease& name_lease_;
  Resolver& resolver_;
  EndToEndSessions& sessions_;
  std::map<std::string, Service> services_;
  std::map<std::uint64_t, Offer> offers_;
  std::uint64_t tokens_made_;
  Timer pin_timer_;
};

}  // namespace chordd
