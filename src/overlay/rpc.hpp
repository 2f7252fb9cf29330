#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string_view>

#include "core/backoff.hpp"
#include "core/cancel_scope.hpp"
#include "core/deferred.hpp"
#include "core/lru_map.hpp"
#include "overlay/router.hpp"

namespace chordd {

/// A peer and a number that it has chosen. They are kept apart, or one peer could choose another's key.
using PeerNumber = std::pair<PeerId, std::uint64_t>;

struct HashOfPeerNumber {
  std::size_t operator()(const PeerNumber& key) const { return raw(key.first) ^ mix(key.second); }
};

template <class Value>
using PeerNumberMap = LruMap<PeerNumber, Value, HashOfPeerNumber>;

/// Who made a request. It may be kept to answer later.
struct Caller {
  PeerId peer = PeerId::None;
  std::uint64_t request = 0;
  std::uint32_t attempt = 0;
  bool background = false;
  /// The rest is set if the request was routed rather than sent over one link.
  std::optional<Location> origin;
  RingId target;
  std::uint32_t hops = 0;
  bool hurried = false;
};

/// Request and reply between peers. A request is repeated until it is answered, so its handler must be
/// idempotent, and may stay silent to be asked again. The callback runs once, unless the request is
/// cancelled.
///
/// A large request or answer is sent again only once it is known to be lost, and its timeout begins anew with
/// each word that it is on its way. So a slow link delays it, but neither doubles nor ends it.
class Rpc {
 public:
  /// The owner of an ID, one peer at its location, or the other end of a link.
  struct Addressee {
    Addressee(RingId id) { address_to(header, id, wire::UNHELD_SUCCESSOR); }
    Addressee(const Location& location) { address_to(header, location); }
    Addressee(const Contact& contact) : neighbour(contact) {}

    /// For what may be large, or must stay behind programs' data.
    Addressee as_data() && {
      header.set_data(true);
      return std::move(*this);
    }

    wire::Header header;
    std::optional<Contact> neighbour;
    /// The timeout is a user's, and holds even while a transfer is moving.
    bool firm_timeout = false;
    /// Set if the answer may be large and is kept only while it is asked for. The request is then repeated at
    /// least this often, and outlasts its timeout while a large frame, which may be the answer, is coming in.
    std::optional<Duration> remind_every;
  };

  Rpc(Environment& env, Self& self, Links& links, Router& router);

  template <class Answer, class Question>
  void ask(Addressee to, const Question& question, Duration timeout, Callback<Answer> done) {
    ask<Answer>(std::move(to), question, timeout, lifetime_, std::move(done));
  }

  /// Once the scope is cancelled, the request is not repeated and `done` does not run. The other peer may act
  /// on it all the same.
  template <class Answer, class Question>
  void ask(Addressee to, const Question& question, Duration timeout, CancelScope& scope,
           Callback<Answer> done) {
    to.header.set_kind(Question::KIND);
    start(std::move(to), encode(question), timeout, scope,
          [done = std::move(done)](const Result<Payload>& bytes) {
            Answer answer;
            if (!bytes) return done(bytes.error());
            if (!parse(answer, bytes->view()))
              return done(Error{ErrorCode::Failed, "the answer was malformed"});
            done(std::move(answer));
          });
  }

  template <class Question, class Service>
  void serve(Service* service, void (Service::*handler)(const Caller&, const Question&)) {
    serve_kind(Question::KIND, [this, service, handler](const Caller& caller, const Payload& payload) {
      Question question;
      if (parse(question, payload.view())) return (service->*handler)(caller, question);
      ++env_.counters.frames_malformed;
    });
  }

  /// A large answer travels as data. `while_in_flight` then runs each time that the asker is heard to be
  /// waiting for it.
  void reply(const Caller& caller, const google::protobuf::MessageLite& answer,
             std::function<void()> while_in_flight = {});

  /// For a handler that is sure to answer, but may need large transfers first: until then, repeats of this
  /// request are told to wait.
  void ignore_repeats(const Caller& caller);
  /// When there was last word of a transfer that this peer is waiting for.
  TimePoint last_progress() const { return last_progress_; }

  static constexpr std::size_t large_payload = 16 * limits::kib;

  /// After how long an answer from across the ring is overdue.
  Duration rto() const;
  /// After how long to ask again. On very slow links that is sooner, since asking costs less than waiting.
  Duration repeat_after() const { return std::min<Duration>(rto(), 25s); }
  /// A timeout for requests that no user waits for.
  Duration upkeep_timeout() const { return 5s + 4 * rto(); }

 private:
  struct Pending {
    Pending(Addressee addressee, Clock& clock, std::function<void()> on_timer)
        : to(std::move(addressee)), timer(clock, std::move(on_timer)) {}

    Addressee to;
    Payload question;
    TimePoint begun;
    Duration timeout{};
    TimePoint deadline;
    TimePoint last_word;
    /// Word of a large request has been asked for, and none has come. Release 0.1 gives none.
    bool awaits_word = false;
    Backoff backoff;
    Hold hold;
    CancelScope::Token wanted;
    Callback<Payload> done;
    Timer timer;
  };

  /// A request that is being worked on, or whose large answer has been sent.
  struct Answering {
    /// Until then a repeat without an attempt number is dropped.
    TimePoint until;
    std::uint32_t attempt = 1;
    bool sent = false;
    bool hurried = false;
    std::function<void()> while_in_flight;
  };

  /// False if the request is to be handled, anew or for the first time.
  bool absorb_repeat(const Caller& caller);
  bool may_answer(PeerId peer, std::uint64_t request) const;
  void send_back(const Caller& caller, wire::Header header, const Payload& payload);
  void send_progress(const Caller& caller, bool lost, Lane lane);
  void on_ask_progress(const Caller& caller, const wire::AskProgress& question);
  void on_progress(const Caller& caller, const wire::Progress& message);
  void send_forth(const Pending& pending, const wire::Header& header, const Payload& payload);
  void ask_progress(Pending& pending);
  void start(Addressee to, Payload question, Duration timeout, CancelScope& scope, Callback<Payload> done);
  void serve_kind(std::uint32_t kind, const std::function<void(const Caller&, const Payload&)>& handler);
  void transmit(Pending& pending);
  bool may_be_arriving(const Pending& pending) const;
  void on_timer(std::uint64_t id);
  void on_lost(PeerId peer);
  void on_bounced(const wire::Bounce& bounce);
  void repeat_after_trouble(PeerId peer);
  void finish(std::uint64_t id, const Result<Payload>& result);

  Environment& env_;
  Self& self_;
  Links& links_;
  Router& router_;
  std::uint64_t next_id_;
  CancelScope lifetime_;
  std::map<std::uint64_t, Pending> pending_;
  PeerNumberMap<Answering> answering_;
  TimePoint last_progress_ = TimePoint::min();
};

}  // namespace chordd
