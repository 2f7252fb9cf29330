// The part of Dispatcher that publishes to many topics at once, without a receipt's bookkeeping for each.

#include "services/messaging/bundle.hpp"
#include "services/pubsub/dispatcher.hpp"

namespace chordd {
namespace {

constexpr Duration buckets_trusted_for = 20ms;

/// Answers once all of its parts have ended.
struct BurstReceipt {
  void end_part(const chord::Receipt& part, const std::string& topic) {
    receipt.reached = std::max(receipt.reached, part.reached);
    if (!part && failed_topics.insert(topic).second)
      receipt.failures.push_back({topic, part.failures.front().error});
    if (--open_parts == 0) done(receipt);
  }

  Outbox::Done done;
  std::size_t open_parts = 1;
  chord::Receipt receipt{};
  std::set<std::string> failed_topics{};
};

}  // namespace

/// Whether only subscriptions at other peers matter to it, and all of those are known.
bool Dispatcher::is_simple(const Publication& publication) {
  const std::array<Bucket, 4> buckets = buckets_of(publication.channel, publication.topic);
  if (requester_at(publication) != nullptr) return false;
  if (!std::ranges::all_of(buckets, [&](Bucket each) { return known_buckets_.test(each); })) {
    if (const Result<bool> known = watch_buckets(publication); !known || !*known) return false;
    for (const Bucket each : buckets) known_buckets_.set(each);
  }
  Subscriptions::Matches matches;
  subscriptions_.match(publication.channel, publication.topic, matches);
  return matches.empty();
}

void Dispatcher::publish_many(std::string_view channel, std::string_view pairs, const Options& options,
                              Outbox::Done done) {
  const auto burst = std::make_shared<BurstReceipt>(BurstReceipt{std::move(done)});
  const bool may_hurry = !first_release_.present() && !overlay_.roster.is_limited(overlay_.self.id());
  if (env_.now() - known_buckets_since_ > buckets_trusted_for) {
    known_buckets_.reset();
    known_buckets_since_ = env_.now();
  }
  // The subscribers of the last publication, if that went the quick way.
  std::vector<std::string> last_peers;
  for_each_pair_in_bundle(pairs, [&](std::string_view topic, std::string_view bundle) {
    const Publication publication{channel, topic, bundle};
    bool simple = may_hurry && !has_waiting(options.program) && is_simple(publication);
    std::size_t peers = 0;
    bool same_peers = true;
    remote_.index().match(channel, topic, [&](const RemoteInterests::Entry* entry) {
      simple = simple && entry->interest->group.empty();
      if (peers == last_peers.size()) last_peers.emplace_back();
      if (last_peers[peers] != *entry->peer) {
        last_peers[peers] = *entry->peer;
        same_peers = false;
      }
      ++peers;
    });
    if (simple && peers == 0) return;
    if (simple && same_peers && peers == last_peers.size() && packer_.add_to_last(publication)) return;
    ++burst->open_parts;
    if (!simple) {
      last_peers.clear();
      return publish(publication, options, [burst, name = std::string(topic)](const chord::Receipt& receipt) {
        burst->end_part(receipt, name);
      });
    }
    last_peers.resize(peers);
    std::vector<std::string> groups;
    packer_.add({remote_subscribers({publication}, groups), {}}, publication, options.timeout, options.prompt,
                [burst](const Fanout::Outcome& outcome) { burst->end_part(outcome.receipt, {}); });
  });
  overlay_.deferred.add([burst] { burst->end_part({}, {}); });
}

}  // namespace chordd
