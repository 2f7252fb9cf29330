#include "services/pubsub/fanout.hpp"

#include "core/timing.hpp"

namespace chordd {
namespace {

/// Beyond these, a laggard misses messages.
constexpr std::size_t max_unsettled_bytes = 12 * limits::mib;
constexpr std::size_t max_lagging_bytes = 32 * limits::mib;

}  // namespace

struct Fanout::PendingSend {
  PendingSend(Fanout& fanout, std::string_view about, std::size_t size, Outbox::Done then)
      : topic(about),
        bytes(size),
        done(std::move(then)),
        laggard_timer(fanout.overlay_.env.clock, [this, &fanout] { finish(fanout); }) {}

  void finish(Fanout& fanout) {
    if (!done) return;
    laggard_timer.cancel();
    for (const std::string& name : awaited) fanout.backlogs_.at({name, topic}).lagging = true;
    fanout.lagging_bytes_ += bytes;
    std::exchange(done, nullptr)({reached});
  }

  std::string topic;
  std::size_t bytes;
  std::set<std::string> awaited;
  std::size_t reached = 0;
  bool served_here = false;
  Outbox::Done done;
  Timer laggard_timer;
};

Fanout::Fanout(Overlay& overlay, Outbox& outbox)
    : overlay_(overlay), outbox_(outbox), absent_(limits::recipients) {}

bool Fanout::is_absent(const std::string& name) {
  const TimePoint* since = absent_.find(name);
  // A member of a group is sent nothing while it is absent, so nothing would show that it is back.
  return (since != nullptr && overlay_.env.now() - *since < timing::subscription_renewal) ||
         outbox_.is_missing(name);
}

void Fanout::send(SendRequest request, std::string_view topic, bool served_here, Outbox::Done done) {
  const auto pending = std::make_shared<PendingSend>(
      *this, topic, request.bundle.size() + limits::bundle_overhead, std::move(done));
  pending->served_here = served_here;
  bool anybody_present = false;
  for (std::string& name : std::exchange(request.to.names, {})) {
    const bool absent = absent_.find(name) != nullptr;
    const std::pair key(name, pending->topic);
    const auto known = backlogs_.find(key);
    const bool lagging = absent || (known != backlogs_.end() && known->second.lagging);
    const std::size_t behind = known == backlogs_.end() ? 0 : known->second.unsettled_bytes;
    if (lagging &&
        (behind > max_unsettled_bytes || (lagging_bytes_ > max_lagging_bytes && (behind > 0 || absent)))) {
      ++overlay_.env.counters.bundles_dropped;
      continue;
    }
    backlogs_[key].unsettled_bytes += pending->bytes;
    if (!lagging) pending->awaited.insert(name);
    anybody_present = anybody_present || !absent;
    request.to.names.push_back(std::move(name));
  }
  if (request.to.names.empty()) return overlay_.deferred.call(std::move(pending->done), chord::Receipt());
  if (!anybody_present || (served_here && pending->awaited.empty())) pending->laggard_timer.soon();
  if (served_here) pending->laggard_timer.within(overlay_.rpc.rto());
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
      if (pending->done) return std::exchange(pending->done, nullptr)(receipt);
    }
    pending->finish(*this);
    lagging_bytes_ -= pending->bytes;
  });
}

void Fanout::release(PendingSend& pending, const std::string& name) {
  pending.awaited.erase(name);
  const auto found = backlogs_.find({name, pending.topic});
  found->second.unsettled_bytes -= pending.bytes;
  if (found->second.unsettled_bytes == 0) backlogs_.erase(found);
}

void Fanout::on_settled(PendingSend& pending, const std::string& name, const Result<void>& fate) {
  release(pending, name);
  const ErrorCode code = fate ? ErrorCode::Failed : fate.error().code;
  if (code == ErrorCode::Unreachable || code == ErrorCode::UnknownName || code == ErrorCode::TimedOut) {
    absent_.obtain(name) = overlay_.env.now();
  } else {
    absent_.erase(name);
  }
  if (fate && pending.reached++ == 0 && pending.done) pending.laggard_timer.within(overlay_.rpc.rto());
  if ((pending.reached > 0 || pending.served_here) && pending.awaited.empty()) pending.finish(*this);
}

}  // namespace chordd
