#include "services/pubsub/dispatcher.hpp"

#include <algorithm>

#include "core/timing.hpp"
#include "services/pubsub/topic_rights.hpp"

namespace chordd {

/// A Task with copies of its texts.
struct Dispatcher::Waiting {
  Waiting(Task given, TimePoint until, Fanout::Done then)
      : task(std::move(given)), deadline(until), done(std::move(then)) {
    Publication& own = task.publication;
    const std::array views{&own.channel, &own.topic,     &own.bundle,      &own.headers,    &own.reply_to,
                           &own.from,    &own.requester, &task.only_group, &task.refused_by};
    for (std::size_t i = 0; i < views.size(); ++i) *views.at(i) = texts.at(i) = *views.at(i);
  }
  Waiting(const Waiting&) = delete;
  Waiting& operator=(const Waiting&) = delete;
  ~Waiting() = default;

  Task task;
  std::array<std::string, 9> texts;
  TimePoint deadline;
  Fanout::Done done;
};

Dispatcher::Dispatcher(Overlay& overlay, const NameLease& name_lease, Mailbox& mailbox,
                       Subscriptions& subscriptions, RemoteInterests& remote, Fanout& fanout,
                       FirstReleaseWatch& first_release, FirstReleaseTopics& first_release_topics)
    : overlay_(overlay),
      env_(overlay.env),
      name_lease_(name_lease),
      subscriptions_(subscriptions),
      remote_(remote),
      fanout_(fanout),
      first_release_(first_release),
      first_release_topics_(first_release_topics),
      packer_(overlay, fanout),
      detours_(subscriptions.new_program()),
      waiting_timer_(env_.clock, [this] { review_waiting(); }),
      pause_timer_(env_.clock, [this] { end_pauses({}); }) {
  mailbox.deliver_publications = std::bind_front(&Dispatcher::on_arrival, this);
  mailbox.resumed.connect([this](std::string_view key) { end_pauses(key); });
  remote.learnt.connect([this](Bucket /*bucket*/) {
    if (!waiting_.empty()) waiting_timer_.soon();
  });
  remote.heard.connect([this](const std::string& peer) { fanout_.note_present(peer); });
  packer_.redraw = std::bind_front(&Dispatcher::redraw, this);
  fanout.doubtful.connect([this](const std::string& peer) { remote_.doubt(peer); });
}

void Dispatcher::Uptake::add(Acceptance acceptance, Subscriptions::Program program) {
  best = std::max(best, acceptance);
  if (acceptance == Acceptance::Strained) strained = program;
}

void Dispatcher::publish(const Publication& publication, const Options& options, Outbox::Done done) {
  auto allowed = check_topic_right(overlay_.roster, overlay_.self.id(), Access::Write, publication.channel,
                                   publication.topic);
  if (allowed)
    allowed =
        check_reply_topic(overlay_.roster, overlay_.self.id(), publication.channel, publication.reply_to);
  if (!allowed) return overlay_.deferred.call(std::move(done), chord::Receipt{0, {{{}, allowed.error()}}});
  Task task{publication, options};
  task.publication.from = name_lease_.name().text();
  const bool is_request = !publication.reply_to.empty();
  submit(task, [is_request, done = std::move(done)](const Fanout::Outcome& outcome) {
    if (!is_request || !outcome.receipt || !outcome.refusal) return done(outcome.receipt);
    done({0, {{{}, *outcome.refusal}}});
  });
}

void Dispatcher::submit(const Task& task, Fanout::Done done) {
  const Result<bool> known = watch_buckets(task.publication);
  if ((!known || *known) && !has_waiting(task.options.program))
    return dispatch(task, known ? std::nullopt : std::optional(known.error()), std::move(done));
  const TimePoint deadline = env_.now() + task.options.timeout;
  waiting_[task.options.program].push_back(std::make_shared<Waiting>(task, deadline, std::move(done)));
  waiting_timer_.by(deadline);
}

const std::string* Dispatcher::requester_at(const Publication& publication) {
  if (reply_routes_.empty() && limited_reply_routes_.empty()) return nullptr;
  const TimePoint now = env_.now();
  const std::string* full_member = reply_routes_.requester(publication.channel, publication.topic, now);
  return full_member != nullptr
             ? full_member
             : limited_reply_routes_.requester(publication.channel, publication.topic, now);
}

/// Whether all buckets that matter to it are known. Fails if they are, but not wholly.
Result<bool> Dispatcher::watch_buckets(const Publication& publication) {
  const std::array<Bucket, 4> buckets = buckets_of(publication.channel, publication.topic);
  // A reply would otherwise need the bucket of every requester. Those who watch all inboxes are in the first
  // two.
  const std::size_t needed =
      is_inbox(publication.topic) && requester_at(publication) != nullptr ? 2 : buckets.size();
  bool known = remote_.watch(first_release_bucket);
  for (std::size_t i = 0; i < needed; ++i) known = remote_.watch(buckets.at(i)) && known;
  for (std::size_t i = 0; i < needed && known; ++i) {
    if (const auto& flaw = remote_.flaw(buckets.at(i))) return *flaw;
  }
  return known;
}

void Dispatcher::review_waiting() {
  std::vector<Subscriptions::Program> emptied;
  for (auto& [program, queue] : waiting_) {
    for (; !queue.empty(); queue.pop_front()) {
      Waiting& first = *queue.front();
      Result<bool> known = watch_buckets(first.task.publication);
      if (known && !*known) {
        if (env_.now() < first.deadline) break;
        known = lookup_failure();
      }
      dispatch(first.task, known ? std::nullopt : std::optional(known.error()), std::move(first.done));
    }
    // One that is less patient than those before it cannot go out in its turn.
    std::erase_if(queue, [this](const std::shared_ptr<Waiting>& each) {
      const bool expired = each->deadline <= env_.now();
      if (expired) overlay_.deferred.call(each->done, Fanout::Outcome{{0, {{{}, lookup_failure()}}}});
      if (!expired) waiting_timer_.by(each->deadline);
      return expired;
    });
    if (queue.empty()) emptied.push_back(program);
  }
  for (const Subscriptions::Program program : emptied) waiting_.erase(program);
  for (const Subscriptions::Program program : emptied) caught_up(program);
}

Error Dispatcher::lookup_failure() const {
  if (!overlay_.self.location()) return not_connected();
  return {ErrorCode::TimedOut, "timed out looking the topic up"};
}

/// With an error, it goes to those subscribers that are known.
void Dispatcher::dispatch(Task task, std::optional<Error> error, Fanout::Done done) {
  Publication& publication = task.publication;
  std::string requester;
  if (!publication.reply_to.empty() && task.only_group.empty())
    add_reply_route(publication, task.options.program, requester);
  const auto tally = std::make_shared<Tally>(std::move(done));
  std::vector<std::string> groups;
  const std::vector<std::string> names = remote_subscribers(task, groups);

  Uptake uptake;
  Subscriptions::Matches matches;
  if (task.only_group.empty()) subscriptions_.match(publication.channel, publication.topic, matches);
  for (const auto& each : matches) {
    if (each->ended || (!task.options.echo && each->program == task.options.program)) continue;
    if (each->interest.group.empty()) {
      uptake.add(each->listener(publication), each->program);
    } else {
      groups.push_back(each->interest.group);
    }
  }
  await_replies(publication, names);
  if (!names.empty())
    packer_.add({names, {}, uptake.best >= Acceptance::Strained}, publication, task.options.timeout,
                task.options.prompt, tally->part());
  std::ranges::sort(groups);
  groups.erase(std::ranges::unique(groups).begin(), groups.end());
  for (const std::string& group : groups) send_to_group(task, group, *tally, uptake);

  const bool is_reply = is_inbox(publication.topic) && requester_at(publication) != nullptr;
  if (first_release_.present() && task.only_group.empty() && !is_reply &&
      FirstReleaseTopics::can_carry(publication.topic)) {
    first_release_topics_.publish(
        {chord::Destination::topic(std::string(publication.topic)), std::string(publication.channel),
         Payload::borrow(publication.bundle), task.options.timeout, task.options.prompt},
        tally->certain_part());
  }
  Fanout::Outcome here;
  if (error) here.receipt.failures.push_back({{}, std::move(*error)});
  if (uptake.best >= Acceptance::Strained) {
    here.receipt.reached = 1;
  } else if (task.options.unheard && !tally->has_parts() && here.receipt) {
    task.options.unheard();
  } else {
    here.refusal = no_subscriber();
  }
  // A listener here slows the publisher down, unless there is a subscriber elsewhere to set the pace.
  if (uptake.strained != 0 && names.empty()) return pause_for(uptake.strained, tally->part(), here);
  if (!tally->has_parts()) return overlay_.deferred.call(tally->part(), here);
  tally->part()(here);
}

/// `requester` is room for a name that the request then refers to.
void Dispatcher::add_reply_route(Publication& request, Subscriptions::Program program,
                                 std::string& requester) {
  Subscriptions::Matches matches;
  subscriptions_.match(request.channel, request.reply_to, matches);
  const std::string siblings = siblings_of(request.reply_to);
  bool watched_here = false;
  for (const auto& each : matches) {
    const Interest& interest = each->interest;
    if (!interest.group.empty()) continue;
    // One that watches all topics or all inboxes does not say where the requester is.
    const bool covers_siblings =
        interest.pattern && interest.subject == siblings && siblings != siblings_of(inbox_prefix);
    if (covers_siblings && each->program == program) {
      request.reply_route = wire::Publication::SIBLINGS;
    } else if (covers_siblings || !interest.pattern) {
      request.reply_route = std::max(request.reply_route, wire::Publication::EXACT);
    }
    watched_here = watched_here || is_inbox(interest.subject);
  }
  if (request.reply_route == wire::Publication::NONE) {
    // A program that passes a request on keeps its topic to reply to.
    const std::string* known = reply_routes_.requester(request.channel, request.reply_to, env_.now());
    if (overlay_.roster.is_limited(overlay_.self.id())) known = nullptr;
    if (known != nullptr || watched_here) request.reply_route = wire::Publication::EXACT;
    if (known != nullptr) request.requester = requester = *known;
  }
  if (request.reply_route != wire::Publication::NONE && request.requester.empty())
    reply_routes_.note(request, name_lease_.name().folded(), env_.now());
}

/// The peers with a subscription that is in no group. The groups of the others are added to `groups`.
std::vector<std::string> Dispatcher::remote_subscribers(const Task& task, std::vector<std::string>& groups) {
  std::vector<std::string> names;
  if (!task.only_group.empty()) {
    groups.emplace_back(task.only_group);
    return names;
  }
  remote_.index().match(task.publication.channel, task.publication.topic,
                        [&](const RemoteInterests::Entry* entry) {
                          if (entry->interest->group.empty()) {
                            names.push_back(*entry->peer);
                          } else {
                            groups.push_back(entry->interest->group);
                          }
                        });
  const std::string* requester = requester_at(task.publication);
  if (requester != nullptr && *requester != name_lease_.name().folded()) names.push_back(*requester);
  std::ranges::sort(names);
  names.erase(std::ranges::unique(names).begin(), names.end());
  if (names.size() > limits::recipients) {
    ++env_.counters.bundles_dropped;
    names.resize(limits::recipients);
  }
  return names;
}

std::vector<Dispatcher::Member> Dispatcher::members_here(const Task& task, std::string_view group) const {
  Subscriptions::Matches matches;
  subscriptions_.match(task.publication.channel, task.publication.topic, matches);
  std::vector<Member> members;
  for (auto& each : matches) {
    if (each->interest.group == group && (task.options.echo || each->program != task.options.program))
      members.push_back({std::move(each)});
  }
  return members;
}

const Dispatcher::Member& Dispatcher::choose(const std::vector<Member>& members) {
  std::uint64_t total = 0;
  for (const Member& each : members) total += each.weight;
  std::uint64_t drawn = env_.random.below(total);
  auto chosen = members.begin();
  for (; drawn >= chosen->weight; ++chosen) drawn -= chosen->weight;
  return *chosen;
}

void Dispatcher::send_to_group(const Task& task, const std::string& group, Tally& tally, Uptake& uptake) {
  std::vector<Member> members = members_here(task, group);
  std::vector<Member> absent;
  // The requester would not take a reply from a limited member that it has not asked itself.
  const bool for_another =
      !task.publication.reply_to.empty() && task.publication.from != name_lease_.name().text();
  remote_.index().match(
      task.publication.channel, task.publication.topic, [&](const RemoteInterests::Entry* entry) {
        if (for_another && overlay_.roster.limited_member_named(*entry->peer) != PeerId::None) return;
        if (entry->interest->group == group && *entry->peer != task.refused_by)
          (fanout_.is_absent(*entry->peer) ? absent : members)
              .push_back({nullptr, *entry->peer, entry->members});
      });
  for_each_message(task.publication, [&](const Publication& message) {
    // A listener may leave after so many messages.
    std::erase_if(members, [](const Member& each) { return each.here && each.here->ended; });
    if (members.empty()) members = std::exchange(absent, {});
    if (members.empty()) return;
    const Member& member = choose(members);
    if (member.here) return uptake.add(member.here->listener(message), member.here->program);
    const std::vector<std::string> names{member.peer};
    await_replies(message, names);
    packer_.add({names, group}, message, task.options.timeout, task.options.prompt, tally.part(member.peer));
  });
}

void Dispatcher::redraw(const SendRequest& frame, Fanout::Done done) {
  const auto tally = std::make_shared<Tally>(std::move(done));
  const Fanout::Done all_submitted = tally->part();
  const std::string from = name_lease_.name().text();
  for_each_publication(frame.bundle.view(), {.channel = frame.channel, .from = from}, [&](Publication each) {
    if (each.detours++ < max_detours)
      submit({each, {detours_, frame.timeout, frame.prompt}, frame.group, frame.to.names.front()},
             tally->part());
  });
  all_submitted({{}, no_subscriber()});
}

void Dispatcher::pause_for(Subscriptions::Program strained, Fanout::Done done, Fanout::Outcome outcome) {
  pauses_.push_back({Subscriptions::strain_key(strained), env_.now() + timing::receipt_held,
                     [done = std::move(done), outcome = std::move(outcome)] { done(outcome); }});
  pause_timer_.by(pauses_.front().until);
}

void Dispatcher::end_pauses(std::string_view key) {
  std::erase_if(pauses_, [&](const Pause& pause) {
    const bool over = pause.key == key || pause.until <= env_.now();
    if (over) overlay_.deferred.add(pause.done);
    return over;
  });
  if (!pauses_.empty()) pause_timer_.by(pauses_.front().until);
}

}  // namespace chordd
