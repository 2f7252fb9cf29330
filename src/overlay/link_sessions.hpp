#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "core/environment.hpp"
#include "core/flat_map.hpp"
#include "overlay/frame.hpp"
#include "overlay/self.hpp"
#include "overlay/twin_arbiter.hpp"

namespace chordd {

inline constexpr std::uint32_t protocol_version = 1;
inline constexpr std::uint32_t oldest_protocol_version = 1;

struct Greeting {
  Contact contact;
  bool super = false;
  std::uint64_t run = 0;
  /// The other end's address as seen from here.
  Address remote;
  /// The address by which this side dialled, if it did.
  std::optional<Address> dialled;
  /// The address by which the other side dialled, if it did.
  std::optional<Address> reached_at;
  /// Judged from the handshake.
  Duration rtt{};
  std::uint32_t revision = 0;
  bool punched = false;
  bool finds_twins = true;
  /// It knows topics only as release 0.1 does.
  bool first_release = false;
};

enum class Ending {
  /// No Hello came, so nothing else was sent on it.
  Unopened,
  /// Closed by agreement; nothing was lost.
  Retired,
  /// The other peer is leaving the network.
  Left,
  /// The other end was a twin of that peer, and has given way to it.
  Twin,
  /// Frames may have been lost.
  Broken,
};

/// The life of each single link: dialling, Hello, and the Goodbye that closes it without loss.
class LinkSessions final : TransportEvents {
 public:
  /// A link that seems to work, to an earlier run of a peer.
  struct Incumbent {
    LinkId link = LinkId::None;
    /// For how long its answer is waited for.
    Duration answer_time{};
  };

  class Listener {
   public:
    virtual ~Listener() = default;
    /// The link is authenticated and its Hello is awaited.
    virtual void on_opening(LinkId link, PeerId peer) = 0;
    /// For the first Hello on a link and for each later one.
    virtual void on_hello(LinkId link, const Greeting& greeting) = 0;
    virtual std::optional<Incumbent> incumbent(PeerId peer, std::uint64_t new_run) const = 0;
    virtual void on_heard(PeerId peer) = 0;
    virtual void on_frame(PeerId peer, wire::Header& header, const Payload& payload) = 0;
    virtual void on_ended(LinkId link, PeerId peer, Ending ending) = 0;
  };

  LinkSessions(Environment& env, Self& self, Listener& listener);

  /// The link fails unless `expected` answers.
  LinkId dial(const Address& address, PeerId expected);
  /// Dials whoever is there, which may be this very peer.
  void dial(const Address& address, Callback<PeerId> done);
  /// Finds out whether `expected` can be dialled at the address, and keeps no link.
  void probe(const Address& address, PeerId expected, Duration timeout, Callback<PeerId> done);

  bool send(LinkId link, const wire::Header& header, const Payload& payload);
  /// Greeted and not retired.
  bool usable(LinkId link) const { return is(link, State::Open); }
  /// Not yet authenticated, so aborting it loses nothing.
  bool dialling(LinkId link) const { return is(link, State::Dialling); }
  bool retiring(LinkId link) const { return is(link, State::Retiring); }
  /// Sends nothing more, but goes on reading until the other side has closed.
  void retire(LinkId link, wire::Goodbye::Reason reason);
  /// The listener is not told.
  void abort(LinkId link);
  /// Closes the links to such peers, after what is queued for them.
  void close_if(const std::function<bool(PeerId)>& unwanted);
  /// Retires every link and turns new ones away, until reopen.
  void shut(wire::Goodbye::Reason reason = wire::Goodbye::LEAVING);
  void reopen() { shut_ = false; }
  bool is_shut() const { return shut_; }
  bool idle() const { return links_.empty(); }
  /// When a link last brought more of a frame that takes several reads.
  TimePoint last_bulk() const { return last_bulk_; }
  TwinArbiter& twins() { return twins_; }
  const TwinArbiter& twins() const { return twins_; }

 private:
  enum class State {
    Dialling,
    /// Authenticated; the other end's Hello is awaited.
    Greeting,
    /// The Hello is from a new run, while an earlier one still seems to be linked. That one is being asked
    /// whether it is alive.
    Contested,
    Open,
    Retiring,
  };

  /// Invariant: a link has one exactly while it is Contested.
  struct Contest {
    Greeting greeting;
    LinkId incumbent = LinkId::None;
    /// Headers and payloads that have come since the Hello.
    std::vector<std::pair<std::string, Payload>> held;
    std::size_t held_bytes = 0;
  };

  struct Link {
    Link(Clock& clock, std::function<void()> on_deadline) : deadline(clock, std::move(on_deadline)) {}

    State state = State::Dialling;
    PeerId peer = PeerId::None;
    /// The listener hears nothing of it.
    bool probe = false;
    std::optional<Address> dialled;
    Address remote;
    bool punched = false;
    TimePoint since;
    /// Bytes have come since the last whole frame.
    bool within_frame = false;
    /// While it is Retiring, what arrives until then puts the deadline off.
    TimePoint drain_until;
    Callback<PeerId> done;
    std::unique_ptr<Contest> contest;
    Timer deadline;
  };

  void on_open(LinkId id, const OpenedLink& opened) override;
  void on_activity(LinkId id) override;
  void on_frame(LinkId id, std::string_view header, const Payload& payload) override;
  void on_close(LinkId id, const std::optional<Error>& error) override;

  bool is(LinkId id, State state) const;
  Link& add(LinkId id);
  void send_hello(LinkId id, const Link& link);
  void on_hello(LinkId id, Link& link, const Payload& payload);
  void meet_own_identity(LinkId id, const Link& link, const wire::Hello& hello, const Name& name);
  void greet(LinkId id, Link& link, const Greeting& greeting);
  void hold_back(LinkId id, Link& link, std::string_view header, const Payload& payload);
  void on_challenge(LinkId id, const Payload& payload);
  void on_ruling(LinkId id, const Link& link, const Payload& payload);
  /// The earlier run has gone, or gives way.
  void admit(LinkId id);
  std::vector<LinkId> contested_by(LinkId incumbent) const;
  void on_goodbye(LinkId id, const Payload& payload);
  void reject(LinkId id, const Error& error);
  void end(LinkId id, Ending ending, const Result<PeerId>& outcome);

  Environment& env_;
  Self& self_;
  Listener& listener_;
  TwinArbiter twins_;
  StableMap<LinkId, Link> links_;
  std::set<LinkId> contested_;
  bool shut_ = false;
  TimePoint last_bulk_ = TimePoint::min();
  std::uint32_t revision_ = 0;
  /// Reused for every frame, so that relaying allocates little.
  wire::Header header_in_;
  std::string header_out_;
};

}  // namespace chordd
