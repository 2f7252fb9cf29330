#include "services/pubsub/fanout.hpp"

namespace chordd {
namespace {

/// Beyond these, a laggard misses messages.
constexpr std::size_t max_unsettled_bytes = 12 * limits::mib;
constexpr std::size_t max_lagging_bytes = 32 * limits::mib;
/// A peer that lags in so many topics lags in all, or ever new topics would escape the limits.
constexpr std::size_t max_lagging_topics = 8;

}  // namespace

struct Fanout::PendingSend {
  PendingSend(Fanout& fanout, Options given, std::size_t size, Done then)
      : options(std::move(given)),
        bytes(size),
        done(std::move(then)),
        laggard_timer(fanout.overlay_.env.clock, [this, &fanout] { finish(fanout); }) {}

  void finish(Fanout& fanout) {
    if (!done) return;
    laggard_timer.cancel();
    for (const std::string& name : awaited) fanout.note_lagging(name, options.topic);
    fanout.lagging_bytes_ += bytes;
    std::exchange(done, nullptr)({{reached}, might_take == 0 ? refusal : std::nullopt});
  }

  Options options;
  std::size_t bytes;
  std::set<std::string> awaited;
  std::size_t reached = 0;
  /// The recipients that are not known to have refused it.
  std::size_t might_take = 0;
  std::optional<Error> refusal;
  Done done;
  Timer laggard_timer;
};

Fanout::Fanout(Overlay& overlay, Outbox& outbox)
    : overlay_(overlay), outbox_(outbox), absent_(limits::recipients) {}

bool Fanout::is_absent(const std::string& name) {
  return absent_.find(name) != nullptr || outbox_.is_missing(name);
}

Fanout::Backlog Fanout::backlog_of(const std::string& name, const std::string& topic) const {
  const auto peer = backlogs_.find(name);
  if (peer == backlogs_.end()) return {};
  if (peer->second.lagging_topics >= max_lagging_topics) return {peer->second.unsettled_bytes, true};
  const auto found = peer->second.topics.find(topic);
  return found == peer->second.topics.end() ? Backlog() : found->second;
}

void Fanout::note_lagging(const std::string& name, const std::string& topic) {
  PeerBacklog& peer = backlogs_.at(name);
  if (!std::exchange(peer.topics.at(topic).lagging, true)) ++peer.lagging_topics;
}

void Fanout::send(SendRequest request, Options options, Done done) {
  const auto pending = std::make_shared<PendingSend>(
      *this, std::move(options), request.bundle.size() + limits::bundle_overhead, std::move(done));
  bool anybody_present = false;
  for (std::string& name : std::exchange(request.to.names, {})) {
    const bool absent = absent_.find(name) != nullptr;
    const Backlog backlog = backlog_of(name, pending->options.topic);
    const bool lagging = absent || backlog.lagging;
    if (lagging && (backlog.unsettled_bytes > max_unsettled_bytes || lagging_bytes_ > max_lagging_bytes)) {
      ++overlay_.env.counters.bundles_dropped;
      continue;
    }
    PeerBacklog& peer = backlogs_[name];
    peer.unsettled_bytes += pending->bytes;
    peer.topics[pending->options.topic].unsettled_bytes += pending->bytes;
    if (!lagging) pending->awaited.insert(name);
    anybody_present = anybody_present || !absent;
    request.to.names.push_back(std::move(name));
  }
  if (request.to.names.empty())
    return overlay_.deferred.call(
        std::move(pending->done),
        Outcome{{}, Error{ErrorCode::Overloaded, "the topic's subscribers are not keeping up"}});
  pending->might_take = request.to.names.size();
  const bool served_here = pending->options.served_here;
  if (served_here ? pending->awaited.empty() : !anybody_present && !pending->options.has_request) {
    pending->laggard_timer.soon();
  } else if (served_here || !anybody_present) {
    pending->laggard_timer.within(overlay_.rpc.rto());
  }
  request.settled = [this, pending, also = std::move(request.settled)](const std::string& name,
                                                                       const Result<void>& fate) {
    if (also) also(name, fate);
    on_settled(*pending, name, fate);
  };
  const std::vector<std::string> names = request.to.names;
  outbox_.send(std::move(request), [this, pending, names](const chord::Receipt& receipt) {
    // A failure without a recipient means that it never left.
    if (!receipt && receipt.failures.back().recipient.empty()) {
      for (const std::string& name : names) release(*pending, name);
      if (pending->done) return std::exchange(pending->done, nullptr)({receipt});
    }
    pending->finish(*this);
    lagging_bytes_ -= pending->bytes;
  });
}

void Fanout::release(PendingSend& pending, const std::string& name) {
  pending.awaited.erase(name);
  PeerBacklog& peer = backlogs_.at(name);
  const auto topic = peer.topics.find(pending.options.topic);
  peer.unsettled_bytes -= pending.bytes;
  topic->second.unsettled_bytes -= pending.bytes;
  if (topic->second.unsettled_bytes > 0) return;
  if (topic->second.lagging) --peer.lagging_topics;
  peer.topics.erase(topic);
  if (peer.topics.empty()) backlogs_.erase(name);
}

void Fanout::on_settled(PendingSend& pending, const std::string& name, const Result<void>& fate) {
  release(pending, name);
  const auto failed_as = [&](ErrorCode code) { return !fate && fate.error().code == code; };
  const bool may_have_arrived = failed_as(ErrorCode::Unreachable) || failed_as(ErrorCode::TimedOut);
  const bool absent = may_have_arrived || failed_as(ErrorCode::UnknownName);
  const bool not_there = failed_as(ErrorCode::UnknownName) || failed_as(ErrorCode::NoListener);
  if (absent) {
    absent_.obtain(name) = true;
  } else {
    absent_.erase(name);
  }
  if (absent || not_there) doubtful(name);
  if (!fate && !may_have_arrived) {
    --pending.might_take;
    if (!not_there) pending.refusal = fate.error();
    if (!pending.refusal) pending.refusal = no_subscriber();
  }
  if (fate && pending.reached++ == 0 && pending.done) pending.laggard_timer.within(overlay_.rpc.rto());
  if ((pending.reached > 0 || pending.options.served_here) && pending.awaited.empty()) pending.finish(*this);
}

}  // namespace chordd
