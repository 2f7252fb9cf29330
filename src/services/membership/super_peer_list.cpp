#include "services/membership/super_peer_list.hpp"

#include <algorithm>
#include <map>
#include <set>
#include "core/timing.hpp"

namespace chordd {
namespace {
/// The period while comparisons keep finding news.
constexpr Duration quick_compare = 1s;
/// Between broadcasts, for each peer that they must reach.
constexpr Duration pause_per_peer = 4ms;
/// So that each super peer gets a few new descriptions a second at most, however large the ring.
constexpr Duration description_pause_per_peer = 400ms;
constexpr std::size_t max_gathered_bytes = limits::mib;
constexpr Duration refute_delay = 200ms;
constexpr std::size_t entries_per_bucket = 8;
/// One entry in so many may be out of date without anything being amiss.
constexpr std::size_t usual_lag = 32;
constexpr std::size_t max_buckets = 4096;
constexpr std::size_t max_fetched = 16'384;
}  // namespace

SuperPeerList::SuperPeerList(Overlay& overlay, std::uint64_t first_version)
    : overlay_(overlay),
      env_(overlay.env),
      version_(first_version),
      broadcast_timer_(env_.clock, [this] { broadcast_news(); }),
      announce_timer_(env_.clock, [this] { announce_self(); }),
      audit_timer_(env_.clock, [this] { audit(); }),
      compare_timer_(env_.clock, [this] { compare(); }) {
  overlay.router.likely_owner = [this](RingId id) { return likely_owner(id); };
  overlay.broadcaster.on(this, &SuperPeerList::on_news);
  overlay.rpc.serve(this, &SuperPeerList::on_announce);
  overlay.links.on(this, &SuperPeerList::on_entries);
  overlay.links.on(this, &SuperPeerList::on_digest);
  overlay.rpc.serve(this, &SuperPeerList::on_ask);
  overlay.ring.changed.connect([this] { on_ring_changed(); });
  overlay.ring.entered.connect([this] { announce_timer_.soon(); });
  overlay.self.changed.connect([this] { announce_timer_.soon(); });
  overlay.links.vacated.connect([this](PeerId peer) {
    if (entries_.contains(peer)) audit_timer_.soon();
  });
}

const SuperPeer* SuperPeerList::find(PeerId peer) const {
  const auto found = entries_.find(peer);
  return found != entries_.end() && !found->second.gone() ? &found->second : nullptr;
}

std::vector<const SuperPeer*> SuperPeerList::nearest(const Coordinate& from, std::size_t most) const {
  std::vector<std::pair<double, const SuperPeer*>> ranked;
  for_each([&](const SuperPeer& each) {
    if (each.contact.id != overlay_.self.id()) ranked.emplace_back(from.detour_ms(each.coordinate), &each);
  });
  const auto end = ranked.begin() + static_cast<std::ptrdiff_t>(std::min(ranked.size(), most));
  std::ranges::partial_sort(
      ranked, end, {}, [](const auto& entry) { return std::pair(entry.first, entry.second->contact.id); });
  std::vector<const SuperPeer*> peers;
  std::for_each(ranked.begin(), end, [&](const auto& entry) { peers.push_back(entry.second); });
  return peers;
}

const Contact* SuperPeerList::likely_owner(RingId id) const {
  // With a list that is full, or still being fetched, the guess could be far off.
  if (live_ >= env_.settings.limits_super_peer_list ||
      2 * static_cast<double>(live_) < overlay_.ring.estimated_size())
    return nullptr;
  const Contact* owner = nullptr;
  for_each([&](const SuperPeer& each) {
    if (owner == nullptr || distance(id, each.contact.ring_id) < distance(id, owner->ring_id))
      owner = &each.contact;
  });
  return owner;
}

std::size_t SuperPeerList::size() const {
  if (!active()) return static_cast<std::size_t>(overlay_.ring.estimated_size());
  return std::max(live_, overlay_.ring.successors().size() + 1);
}

void SuperPeerList::describe_self(const Coordinate& coordinate, const std::vector<Contact>& reserves) {
  own_.coordinate = coordinate;
  own_.reserves = reserves;
  const SuperPeer* known = find(overlay_.self.id());
  if (known == nullptr) return;
  if (coordinate.shift_ms(known->coordinate) > 1 + in_ms(overlay_.links.typical_rtt()) / 50 ||
      coordinate.trusted() != known->coordinate.trusted() || reserves != known->reserves) {
    announce_timer_.by(std::max(env_.now(), next_description_));
  }
}

std::vector<Contact> SuperPeerList::all() const {
  std::map<PeerId, const Contact*> known;
  for (const auto& [peer, entry] : entries_) {
    if (!entry.gone()) known[peer] = &entry.contact;
  }
  if (!active()) {
    for (const Contact& contact : overlay_.long_links.contacts()) known[contact.id] = &contact;
    for (const Contact& contact : overlay_.ring.successors()) known[contact.id] = &contact;
  }
  if (const auto& predecessor = overlay_.ring.predecessor()) known[predecessor->id] = &*predecessor;
  if (!overlay_.ring.successors().empty())
    known[overlay_.ring.successors()[0].id] = overlay_.ring.successors().data();
  known[overlay_.self.id()] = &overlay_.self.contact();
  std::vector<Contact> contacts;
  contacts.reserve(known.size());
  for (const auto& [peer, contact] : known) contacts.push_back(*contact);
  std::ranges::stable_sort(contacts, {}, &Contact::ring_id);
  return contacts;
}

void SuperPeerList::fetch(Duration timeout, Callback<std::vector<Contact>> done) {
  if (overlay_.ring.member()) return overlay_.deferred.call(done, all());
  const auto& super_peer = overlay_.uplink.super_peer();
  if (!super_peer) return overlay_.deferred.call(done, not_connected());
  overlay_.rpc.ask<wire::SuperPeers>(
      *super_peer, wire::AskSuperPeers(), timeout, [done = std::move(done)](const auto& answer) {
        if (answer) return done(decode_contacts(answer->contacts(), max_fetched));
        done(make_error(answer.error().code, "cannot ask the super peer: {}", answer.error().message));
      });
}

void SuperPeerList::count(const std::function<void(std::size_t)>& done) {
  if (overlay_.ring.member()) return overlay_.deferred.call(done, all().size());
  if (!overlay_.uplink.super_peer()) return overlay_.deferred.call(done, std::size_t{0});
  wire::AskSuperPeers question;
  question.set_count_only(true);
  const Duration timeout = std::min<Duration>(overlay_.rpc.rto(), 1s);
  overlay_.rpc.ask<wire::SuperPeers>(*overlay_.uplink.super_peer(), question, timeout,
                                     [this, done](const auto& answer) {
                                       if (answer) last_count_ = answer->count();
                                       done(std::max<std::size_t>(last_count_, 1));
                                     });
}

void SuperPeerList::on_ask(const Caller& caller, const wire::AskSuperPeers& question) {
  const std::vector<Contact> contacts = overlay_.ring.member() ? all() : std::vector<Contact>();
  wire::SuperPeers answer;
  answer.set_count(static_cast<std::uint32_t>(contacts.size()));
  if (!question.count_only()) encode_contacts(contacts, *answer.mutable_contacts());
  overlay_.rpc.reply(caller, answer);
}

void SuperPeerList::on_ring_changed() {
  if (active() && !overlay_.ring.alone()) {
    audit_timer_.soon();
    const PeerId successor = overlay_.ring.successors().front().id;
    if (compared_with_ != successor) {
      compared_with_ = successor;
      compare_timer_.within(entries_.size() <= 1 ? Duration::zero() : quick_compare);
    }
    return;
  }
  // Alone, this peer is likelier cut off than the last one alive, so it forgets the others and accuses none.
  compared_with_ = PeerId::None;
  live_ = 0;
  for (const auto& [peer, entry] : std::exchange(entries_, FlatMap<PeerId, Entry>())) {
    if (peer == overlay_.self.id() && active()) put(entry);
    if (peer != overlay_.self.id() && !entry.gone() && active()) lost(entry.contact);
  }
}

void SuperPeerList::encode_entry(const Entry& entry, wire::ListEntries& message) {
  wire::ListEntry& out = *message.add_entries();
  entry.contact.encode(*out.mutable_contact());
  out.set_version(entry.version);
  out.set_gone(entry.gone());
  if (entry.gone()) return;
  if (entry.coordinate.error < 1) entry.coordinate.encode(*out.mutable_coordinate());
  encode_contacts(entry.reserves, *out.mutable_reserves());
}

void SuperPeerList::announce_self() {
  if (!active() || !make_room(overlay_.self.id())) return;
  wire::ListEntries message;
  next_description_ = env_.now() + scaled(description_pause_per_peer, static_cast<double>(live_));
  const Entry own{{overlay_.self.contact(), own_.coordinate, own_.reserves}, ++version_};
  put(own);
  encode_entry(own, message);
  announce(message);
}

void SuperPeerList::announce(const wire::ListEntries& news) {
  wire::Announce question;
  *question.mutable_entries() = news.entries();
  overlay_.rpc.ask<wire::Reply>(RingId{}, question, overlay_.rpc.upkeep_timeout(), [](const auto&) {});
}

void SuperPeerList::on_announce(const Caller& caller, const wire::Announce& question) {
  overlay_.rpc.reply(caller, wire::Reply());
  if (gathered_.ByteSizeLong() + question.ByteSizeLong() > max_gathered_bytes) {
    ++env_.counters.entries_refused;
    return;
  }
  gathered_.mutable_entries()->MergeFrom(question.entries());
  broadcast_timer_.by(std::max(next_broadcast_, env_.now()));
}

void SuperPeerList::broadcast_news() {
  const wire::ListEntries news = std::exchange(gathered_, {});
  next_broadcast_ = env_.now() + scaled(pause_per_peer, std::min(overlay_.ring.estimated_size(), 1000.0));
  wire::Spread spread = spread_everywhere();
  spread.set_super_peers_only(true);
  overlay_.broadcaster.send(spread, news);
  on_news(news);
}

/// A full list keeps the lowest peer IDs, so that all full lists agree. Entries that are gone have as much
/// room again, since forgetting one early lets stale news bring the peer back.
bool SuperPeerList::make_room(PeerId peer) {
  const std::size_t limit = env_.settings.limits_super_peer_list;
  if (entries_.size() < limit || has(peer)) return true;
  if (entries_.size() >= 2 * limit) erase_if(entries_, [](const auto& entry) { return entry.second.gone(); });
  if (live_ < limit) return true;
  ++env_.counters.entries_refused;
  PeerId highest = peer;
  for (const auto& [other, entry] : entries_) highest = entry.gone() ? highest : std::max(highest, other);
  if (highest == peer) return false;
  entries_.erase(highest);
  --live_;
  return true;
}

void SuperPeerList::put(const Entry& entry) {
  live_ = live_ + (entry.gone() ? 0 : 1) - (has(entry.contact.id) ? 1 : 0);
  entries_[entry.contact.id] = entry;
}

bool SuperPeerList::merge(const wire::ListEntry& news) {
  const PeerId peer{news.contact().peer_id()};
  if (peer == overlay_.self.id()) {
    if (news.version() > version_ || (news.version() == version_ && news.gone())) {
      version_ = news.version();
      announce_timer_.within(env_.random.jitter(refute_delay));
    }
    return false;
  }
  const auto found = entries_.find(peer);
  const bool was_live = found != entries_.end() && !found->second.gone();
  if (found != entries_.end() &&
      std::pair(news.version(), news.gone()) <= std::pair(found->second.version, found->second.gone())) {
    return false;
  }
  auto contact = Contact::decode(news.contact());
  if (!contact || (news.gone() && !was_live) || !make_room(peer)) return false;
  const Entry entry{{std::move(*contact), Coordinate::decode(news.coordinate()).value_or(Coordinate()),
                     decode_contacts(news.reserves(), SuperPeer::max_reserves)},
                    news.version(),
                    news.gone() ? env_.now() + timing::departure_remembered : never,
                    env_.now()};
  put(entry);
  if (overlay_.ring.owns(entry.contact.ring_id)) audit_timer_.within(overlay_.rpc.rto());
  if (was_live == entry.gone()) (was_live ? lost : gained)(entry.contact);
  return true;
}

void SuperPeerList::on_news(const wire::ListEntries& message) {
  if (!active()) return;
  for (const wire::ListEntry& entry : message.entries()) merge(entry);
}

/// An entry inside this peer's arc is either gone or missing from the ring.
void SuperPeerList::audit() {
  if (!active() || !overlay_.ring.predecessor()) return;
  wire::ListEntries obituary;
  std::vector<Contact> gone;
  std::vector<Contact> missing;
  for (auto& [peer, entry] : entries_) {
    if (entry.gone() || peer == overlay_.self.id() || !overlay_.ring.owns(entry.contact.ring_id)) continue;
    if (overlay_.links.gone_since(entry.contact, entry.learnt)) {
      entry.forget_at = env_.now() + timing::departure_remembered;
      --live_;
      encode_entry(entry, obituary);
    }
    if (entry.gone()) {
      gone.push_back(entry.contact);
    } else {
      missing.push_back(entry.contact);
    }
  }
  // Only now, since any of these calls may change the list.
  if (!gone.empty()) announce(obituary);
  for (const Contact& contact : gone) lost(contact);
  for (const Contact& contact : missing) {
    overlay_.links.check(contact);
    if (overlay_.links.linked(contact.id) != nullptr) overlay_.ring.consider(contact);
    audit_timer_.within(quick_compare + overlay_.rpc.rto());
  }
}

std::vector<std::uint64_t> SuperPeerList::bucket_hashes(std::size_t count) const {
  std::vector<std::uint64_t> hashes(count);
  for (const auto& [peer, entry] : entries_) {
    if (!entry.gone()) hashes[raw(peer) % count] ^= mix(raw(peer) + mix(entry.version));
  }
  return hashes;
}

void SuperPeerList::compare() {
  if (!active() || overlay_.ring.alone()) return;
  erase_if(entries_, [&](const auto& entry) { return entry.second.forget_at <= env_.now(); });
  compare_timer_.after(env_.random.jitter(timing::lists_compared));
  wire::ListDigest message;
  const std::vector<std::uint64_t> hashes = bucket_hashes(1 + entries_.size() / entries_per_bucket / 2 * 2);
  message.mutable_buckets()->Add(hashes.begin(), hashes.end());
  // By way of the successors news is sure to go round; by way of long links it does so quickly.
  const Contact& successor = overlay_.ring.successors().front();
  overlay_.links.send(successor, message);
  const std::vector<Contact>& far = overlay_.long_links.contacts();
  const bool spread = spreading_ && !far.empty();
  spreading_ = false;
  if (!spread) return;
  const Contact& other = env_.random.pick(far);
  if (other.id != successor.id) overlay_.links.send(other, message);
}

void SuperPeerList::on_digest(const Contact& from, const wire::ListDigest& message) {
  const auto count = static_cast<std::size_t>(message.buckets_size());
  if (!active() || count == 0 || count > max_buckets + 1) return;
  const std::vector<std::uint64_t> own = bucket_hashes(count);
  const auto differs = [&](std::size_t i) { return own[i] != message.buckets(static_cast<int>(i)); };
  wire::ListEntries answer;
  answer.set_bucket_count(static_cast<std::uint32_t>(count));
  for (std::uint32_t i = 0; i < count; ++i) {
    if (differs(i)) answer.add_buckets(i);
  }
  if (answer.buckets().empty()) return;
  for (const auto& [peer, entry] : entries_) {
    if (differs(raw(peer) % count)) encode_entry(entry, answer);
  }
  overlay_.links.send(from.id, answer);
}

void SuperPeerList::on_entries(const Contact& from, const wire::ListEntries& message) {
  if (!active()) return;
  const bool was_empty = entries_.size() <= 1;
  std::size_t learnt = 0;
  FlatMap<PeerId, std::pair<std::uint64_t, bool>> theirs;
  for (const wire::ListEntry& entry : message.entries()) {
    learnt += merge(entry) ? 1 : 0;
    theirs[PeerId{entry.contact().peer_id()}] = {entry.version(), entry.gone()};
  }
  // A joiner has just fetched the whole list, which is news to nobody else; and in a large ring a few entries
  // are always on their way by broadcast.
  if (learnt > live_ / usual_lag && !was_empty) {
    spreading_ = true;
    compare_timer_.within(quick_compare + overlay_.rpc.rto());
  }
  if (message.bucket_count() == 0) return;

  const std::set<std::uint64_t> buckets(message.buckets().begin(), message.buckets().end());
  wire::ListEntries news;
  for (const auto& [peer, entry] : entries_) {
    if (!buckets.contains(raw(peer) % message.bucket_count())) continue;
    const auto found = theirs.find(peer);
    if (found == theirs.end() ? !entry.gone() : found->second < std::pair(entry.version, entry.gone())) {
      encode_entry(entry, news);
    }
  }
  if (news.entries().empty()) return;
  overlay_.links.send(from.id, news);
}

}  // namespace chordd
