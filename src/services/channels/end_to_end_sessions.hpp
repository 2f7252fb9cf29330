#pragma once

#include <map>
#include <memory>

#include "services/channels/end_to_end_session.hpp"
#include "services/channels/key_pins.hpp"
#include "services/naming/name_lease.hpp"
#include "services/naming/resolver.hpp"

namespace chordd {

/// Opens and accepts channels by name. Each end makes sure that the other has the key behind its name, and
/// that this is the key by which the name is known.
class EndToEndSessions {
 public:
  using Acceptor = std::function<void(const std::shared_ptr<EndToEndSession>&, const wire::Note::Open&)>;

  EndToEndSessions(Overlay& overlay, NameLease& name_lease, Resolver& resolver);

  /// Notes may be sent at once. It fails unless the handshake is over in time.
  std::shared_ptr<EndToEndSession> open(const Recipient& recipient, wire::Note::Open open, Duration timeout);
  /// The acceptor sets the user and sends a Welcome, or refuses.
  void on_purpose(wire::Note::Open::Purpose purpose, Acceptor acceptor) {
    acceptors_[purpose] = std::move(acceptor);
  }
  wire::Note welcome() const;
  /// All that was sent has arrived.
  bool drained() const;
  void fail_all(const Error& error);
  /// Sets, or without a fingerprint forgets, the key of a name. Channels to another key fail.
  void trust(const Name& name, const std::string& fingerprint);

  KeyPins key_pins;
  /// An opener has been turned away, since its key is not the one behind its name.
  Signal<const EndToEndSession&, const wire::Note::Open&, const Error&> refused;

 private:
  std::shared_ptr<EndToEndSession> add(std::uint64_t id, bool opener);
  void locate(const std::shared_ptr<EndToEndSession>& session, const Recipient& recipient,
              const wire::Note::Open& open);
  void connect(const std::shared_ptr<EndToEndSession>& session, const Location& location);
  void on_claim_changed();
  void follow_roster(const std::vector<wire::RosterEntry>& fresh);
  void relocate(EndToEndSession& session);
  void on_segment(const Arrival& arrival);
  void accept(const Arrival& arrival);
  void verify(const std::shared_ptr<EndToEndSession>& session, const wire::Note::Open& open);
  void admit(const std::shared_ptr<EndToEndSession>& session, const wire::Note::Open& open);
  void later(std::function<void()> action);

  Overlay& overlay_;
  Environment& env_;
  const NameLease& name_lease_;
  Resolver& resolver_;
  TimePoint started_;
  std::shared_ptr<ChannelLoad> load_ = std::make_shared<ChannelLoad>();
  std::map<int, Acceptor> acceptors_;
  /// The two ends of a conduit have IDs that differ in the lowest bit, so that a peer can have both.
  std::map<std::uint64_t, std::shared_ptr<EndToEndSession>> sessions_;
  std::vector<std::function<void()>> paused_;
  Timer pause_timer_;
};

}  // namespace chordd
