#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <string>
#include <utility>
#include <vector>

#include "chord/result.hpp"

namespace chord {

inline constexpr std::chrono::milliseconds default_timeout{10'000};
/// For the calls that wait until something arrives.
inline constexpr std::chrono::milliseconds forever = std::chrono::milliseconds::max();
inline constexpr const char* default_channel = "default";

/// Names and values, in order; a name may repeat. A name is ASCII without spaces and colons, and a value has
/// no line break and loses the blanks at its ends.
using Headers = std::vector<std::pair<std::string, std::string>>;

/// How a message is addressed. Later versions may add scopes.
enum class Scope { Unicast, Multicast, Key, RingId, All, Supers, Local, Limit, Range, Topic, Stream };

/// What becomes of a message for a ring ID that no super peer holds.
enum class Unheld { Bounce, Drop, Predecessor, Successor };

/// Where a message goes. Make one with the constructors or the static functions.
///
/// A recipient is written `NAME`, or `NAME@FINGERPRINT` to insist on a key, or as a location
/// (`@RINGID.PEERID`, see Node::resolve) to skip the name lookup. No broadcast reaches its own sender.
struct Destination {
  Scope scope = Scope::All;
  /// The recipients, the key or the topic.
  std::vector<std::string> names;
  std::uint64_t first = 0;
  std::uint64_t last = 0;
  std::uint32_t count = 0;
  Unheld unheld = Unheld::Bounce;

  Destination(std::string recipient) : scope(Scope::Unicast), names{std::move(recipient)} {}
  Destination(const char* recipient) : Destination(std::string(recipient)) {}

  /// Each of the recipients. The payload crosses a link that they share once.
  static Destination multicast(std::vector<std::string> recipients) {
    Destination to(Scope::Multicast);
    to.names = std::move(recipients);
    return to;
  }
  /// The super peer that owns the key: the first at or after its hash.
  static Destination key(std::string key) {
    Destination to(Scope::Key);
    to.names.push_back(std::move(key));
    return to;
  }
  /// The super peer at this ring ID.
  static Destination ring_id(std::uint64_t id, Unheld if_unheld) {
    Destination to(Scope::RingId);
    to.first = id;
    to.unheld = if_unheld;
    return to;
  }
  /// Every peer at which a program listens to the topic, this one too.
  static Destination topic(std::string topic) {
    Destination to(Scope::Topic);
    to.names.push_back(std::move(topic));
    return to;
  }

  /// Every peer.
  static Destination all() { return Destination(Scope::All); }
  /// Every super peer.
  static Destination supers() { return Destination(Scope::Supers); }
  /// This peer's super peer, and all the edge peers attached to it.
  static Destination local() { return Destination(Scope::Local); }
  /// So many peers: the local ones first, then onward round the ring.
  static Destination limit(std::uint32_t peers) {
    Destination to(Scope::Limit);
    to.count = peers;
    return to;
  }
  /// The super peers from one ring ID clockwise to another, both included, and their edge peers.
  static Destination range(std::uint64_t from, std::uint64_t through) {
    Destination to(Scope::Range);
    to.first = from;
    to.last = through;
    return to;
  }

  bool operator==(const Destination&) const = default;

 private:
  explicit Destination(Scope kind) : scope(kind) {}
};

struct SendOptions {
  /// Keeps apart the programs that share a peer. Written like a name, but compared exactly.
  std::string channel = default_channel;
  /// How long the network keeps trying; at most five minutes.
  std::chrono::milliseconds timeout = default_timeout;

  /// To names only: exactly once, in order, and unreadable to the peers between. The timeout then counts from
  /// the last message that the recipient took.
  bool reliable = false;

  /// These two are for topics only.
  Headers headers{};
  /// The topic to which subscribers are to reply. The message then fails with NoListener if it reaches none.
  std::string reply_to{};

  bool operator==(const SendOptions&) const = default;
};

struct Failure {
  /// As it was written in the Destination; empty if the failure concerns no single recipient.
  std::string recipient;
  Error error;
};

/// What became of a message. True if nothing failed.
struct [[nodiscard]] Receipt {
  /// Recipients that handed the message to a listening program. For a broadcast: peers that it was passed
  /// to, whether or not a program listens there.
  std::size_t reached = 0;
  std::vector<Failure> failures;

  explicit operator bool() const { return failures.empty(); }
};

struct Message {
  /// The sender's name.
  std::string from;
  std::string channel;
  Scope scope = Scope::Unicast;
  /// Any bytes.
  std::string payload;
  /// For Scope::Topic.
  std::string topic;
  /// It came over a reliable channel, so `from` is proven.
  bool reliable = false;
  /// Not zero for a request, which Node::reply answers, and for Scope::Stream, which Node::accept takes up.
  std::uint64_t token = 0;
  /// For Scope::Topic. If there is a topic to reply to, Node::reply publishes there.
  Headers headers{};
  std::string reply_to{};
};

/// What a program listens to. A text stands for the messages and requests on that channel.
struct Source {
  enum class Kind { Messages, Topic, Streams, Pattern };

  Source(std::string on_channel) : channel(std::move(on_channel)) {}
  Source(const char* on_channel) : channel(on_channel) {}

  /// What is published to the topic on that channel.
  static Source topic(std::string topic, std::string on_channel = default_channel) {
    Source source(std::move(on_channel));
    source.kind = Kind::Topic;
    source.name = std::move(topic);
    return source;
  }

  /// What is published to any topic that matches. Dots part the tokens; `*` stands for any one token, and `>`
  /// at the end for one or more.
  static Source pattern(std::string pattern, std::string on_channel = default_channel) {
    Source source = topic(std::move(pattern), std::move(on_channel));
    source.kind = Kind::Pattern;
    return source;
  }

  /// For a topic or a pattern. Of all listeners in the network that are in a group of this name, one gets
  /// each publication.
  Source in_group(std::string group_name) const {
    Source source = *this;
    source.group = std::move(group_name);
    return source;
  }

  /// Offers of streams, each a Message of Scope::Stream without a payload.
  static Source streams(std::string on_channel = default_channel) {
    Source source(std::move(on_channel));
    source.kind = Kind::Streams;
    return source;
  }

  Kind kind = Kind::Messages;
  std::string channel;
  /// The topic or the pattern.
  std::string name;
  std::string group;
};

}  // namespace chord
