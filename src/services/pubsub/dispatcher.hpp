#pragma once

#include <bitset>
#include "services/pubsub/publication_packer.hpp"
#include "services/pubsub/reply_routes.hpp"
#include "services/pubsub/subscriptions.hpp"
#include "services/pubsub/tally.hpp"

namespace chordd {

/// Gives each publication to the subscriptions that match, here and at other peers. dispatcher.cpp has the
/// publisher's side, dispatcher_bursts.cpp its quick way for many topics, and dispatcher_arrivals.cpp the
/// subscriber's side.
class Dispatcher {
 public:
  struct Options {
    /// The publications of one program keep their order.
    Subscriptions::Program program = 0;
    Duration timeout{};
    /// Somebody is waiting for the receipt.
    bool prompt = true;
    /// The program's own subscriptions get it too.
    bool echo = true;
    /// If a request has nowhere to go, this is called in its turn, like a listener, and the receipt is good.
    std::function<void()> unheard{};
  };

  Dispatcher(Overlay& overlay, const NameLease& name_lease, Mailbox& mailbox, Subscriptions& subscriptions,
             RemoteInterests& remote, Fanout& fanout, FirstReleaseWatch& first_release,
             FirstReleaseTopics& first_release_topics);

  /// Its texts have been checked. The receipt counts peers, and names none. Listeners here get it inside this
  /// call, unless it has to wait for a bucket to be known.
  void publish(const Publication& publication, const Options& options, Outbox::Done done);
  /// As `publish` for each pair of a topic and a Bundle in `pairs`, with one receipt for all. A failure that
  /// is of one topic has that as its recipient.
  void publish_many(std::string_view channel, std::string_view pairs, const Options& options,
                    Outbox::Done done);
  /// Sends what has been published now, rather than at the end of this turn of the event loop.
  void flush() { packer_.flush(); }
  /// Whether any of the program's publications waits for a bucket.
  bool has_waiting(Subscriptions::Program program) const { return waiting_.contains(program); }
  bool idle() const { return waiting_.empty() && packer_.idle(); }

  /// No publication of that program waits any more.
  Signal<Subscriptions::Program> caught_up;

 private:
  /// A publication, and what is to become of it.
  struct Task {
    Publication publication;
    Options options;
    /// For a detour: it is for this group only.
    std::string_view only_group{};
    /// And not for this peer, which has refused it.
    std::string_view refused_by{};
  };

  struct Waiting;

  /// What the listeners of this peer have made of something.
  struct Uptake {
    void add(Acceptance acceptance, Subscriptions::Program program);

    Acceptance best = Acceptance::NoListener;
    /// Not zero if that one is falling behind.
    Subscriptions::Program strained = 0;
  };

  /// A listener here, or a peer with so many.
  struct Member {
    std::shared_ptr<Subscriptions::Subscription> here;
    std::string peer;
    std::uint32_t weight = 1;
  };

  struct Pause {
    std::string key;
    TimePoint until;
    std::function<void()> done;
  };

  bool is_simple(const Publication& publication);
  void submit(const Task& task, Fanout::Done done);
  const std::string* requester_at(const Publication& publication);
  Result<bool> watch_buckets(const Publication& publication);
  void review_waiting();
  Error lookup_failure() const;
  void dispatch(Task task, std::optional<Error> error, Fanout::Done done);
  void add_reply_route(Publication& request, Subscriptions::Program program, std::string& requester);
  std::vector<std::string> remote_subscribers(const Task& task, std::vector<std::string>& groups);
  void send_to_group(const Task& task, const std::string& group, Tally& tally, Uptake& uptake);
  std::vector<Member> members_here(const Task& task, std::string_view group) const;
  const Member& choose(const std::vector<Member>& members);
  void redraw(const SendRequest& frame, Fanout::Done done);
  void pause_for(Subscriptions::Program strained, Fanout::Done done, Fanout::Outcome outcome);
  void end_pauses(std::string_view key);

  Reception on_arrival(const wire::Envelope& envelope, std::string_view channel, const Payload& payload);
  bool has_member_for(const Payload& payload, const Publication& common, std::string_view group) const;
  void await_replies(const Publication& request, const std::vector<std::string>& names);
  bool is_welcome_from(PeerId limited, const Publication& publication);
  void note_requester(const Publication& request);
  void take_in(const Publication& publication, std::string_view group, bool exact_only, Uptake& uptake);
  void pass_on(Publication publication, std::string_view group, Uptake& uptake);

  Overlay& overlay_;
  Environment& env_;
  const NameLease& name_lease_;
  Subscriptions& subscriptions_;
  RemoteInterests& remote_;
  Fanout& fanout_;
  FirstReleaseWatch& first_release_;
  FirstReleaseTopics& first_release_topics_;
  PublicationPacker packer_;
  ReplyRoutes reply_routes_;
  /// Apart, so that they can neither outrank the others nor crowd them out.
  ReplyRoutes limited_reply_routes_;
  /// The inboxes at which limited members have been asked to reply.
  LruMap<std::string, bool> awaited_replies_{16'384};
  std::map<Subscriptions::Program, std::deque<std::shared_ptr<Waiting>>> waiting_;
  /// Receipts that are held back for listeners here that are falling behind.
  std::deque<Pause> pauses_;
  /// Members may be leaving one after another.
  static constexpr std::uint32_t max_detours = 4;
  /// Under which those that make a detour are published, and what they weigh.
  Subscriptions::Program detours_;
  std::size_t detour_bytes_ = 0;
  /// Those that were watched, and found known and whole, since that time.
  std::bitset<bucket_count> known_buckets_;
  TimePoint known_buckets_since_;
  Timer waiting_timer_;
  Timer pause_timer_;
};

}  // namespace chordd
