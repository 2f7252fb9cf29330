#include "services/selection/selection_server.hpp"

#include <algorithm>
#include <set>

namespace chordd {
namespace {

constexpr std::size_t near_offered = 3;
constexpr std::size_t common_reserves = 4;
constexpr Duration first_sample_pause = 500ms;
constexpr Duration max_sample_pause = 2min;
constexpr Duration passed_over_for = 10min;
/// A super peer reorganises for distance only this long after its edge peers have changed. Without that,
/// drifting coordinates keep promoting peers; `proximity` with measured delays shows it.
constexpr Duration flux_lasts = 6min;
constexpr Duration publish_delay = 1s;

}  // namespace

SelectionServer::SelectionServer(Overlay& overlay, SuperPeerList& super_peers)
    : overlay_(overlay),
      env_(overlay.env),
      super_peers_(super_peers),
      sample_timer_(env_.clock, [this] { sample(); }),
      publish_timer_(env_.clock, [this] { publish(); }) {
  overlay.rpc.serve(this, &SelectionServer::on_report);
  overlay.edge_peers.lost.connect([this](const Contact& contact) {
    note_turnover();
    reported_.erase(contact.id);
    // A promotion makes edge peers ask for the reserves again, so they must be up to date by then.
    if (contains(reserves_, contact.id))
      publish_timer_.within(overlay_.links.is_super(contact.id) ? Duration::zero() : publish_delay);
  });
  overlay.edge_peers.gained.connect([this](const Contact&) { note_turnover(); });
  overlay.ring.entered.connect([this] {
    in_flux_until_ = env_.now() + flux_lasts;
    publish();
    sample_backoff_.reset();
    if (env_.settings.vivaldi_enabled) sample_timer_.after(first_sample_pause);
  });
  super_peers.gained.connect([this](const Contact&) {
    // With few landmarks, each new super peer is worth a look soon.
    if (sample_timer_.running() && overlay_.vivaldi.landmarks().size() < VivaldiModel::max_landmarks / 2) {
      sample_timer_.within(env_.random.jitter(10 * first_sample_pause));
    }
  });
}

Cluster SelectionServer::cluster() const {
  Cluster cluster{env_.settings,
                  super_peers_.size(),
                  overlay_.vivaldi.coordinate(),
                  {},
                  overlay_.links.typical_rtt(),
                  env_.now() < in_flux_until_};
  for (const auto& [peer, attached] : overlay_.edge_peers.all()) {
    if (overlay_.links.is_super(peer)) continue;
    EdgeView& view = cluster.edge_peers.emplace_back(EdgeView{peer});
    const auto found = reported_.find(peer);
    if (found == reported_.end()) continue;
    const Reported& edge = found->second;
    view = {peer, edge.coordinate, env_.now() - edge.started,
            edge.candidate && env_.now() >= edge.passed_over_until,

            contains(reserves_, peer)};
  }
  return cluster;
}

void SelectionServer::note_turnover() {
  if (++turnover_ < 2 + overlay_.edge_peers.all().size() / 4) return;
  turnover_ = 0;
  in_flux_until_ = env_.now() + flux_lasts;
}

void SelectionServer::pass_over(PeerId peer) {
  const auto found = reported_.find(peer);
  if (found != reported_.end()) found->second.passed_over_until = env_.now() + passed_over_for;
}

void SelectionServer::on_report(const Caller& caller, const wire::Report& report) {
  wire::Advice advice;
  const auto coordinate = Coordinate::decode(report.coordinate());
  if (!coordinate) ++env_.counters.frames_malformed;
  if (coordinate && overlay_.edge_peers.has(caller.peer)) {
    auto candidate = Contact::decode(report.candidate());
    if (candidate && (candidate->id != caller.peer || overlay_.roster.is_limited(caller.peer)))
      candidate.reset();
    const auto [entry, is_new] = reported_.try_emplace(caller.peer);
    const bool news = is_new || (candidate && !entry->second.candidate);
    entry->second = {*coordinate, std::move(candidate), env_.now() - std::chrono::seconds(report.uptime_s()),
                     entry->second.passed_over_until};
    overlay_.vivaldi.update(caller.peer, *coordinate);
    if (news && reserves_.size() < SuperPeer::max_reserves) publish();
    add_near(*coordinate, advice);
    add_landmarks(caller.peer, report, advice);
    add_reserves(report, advice);
    reported(news);
  }
  overlay_.rpc.reply(caller, advice);
}

void SelectionServer::add_near(const Coordinate& from, wire::Advice& advice) const {
  for (const SuperPeer* each : super_peers_.nearest(from, near_offered)) {
    wire::Advice::Peer& peer = *advice.add_near();
    each->contact.encode(*peer.mutable_contact());
    each->coordinate.encode(*peer.mutable_coordinate());
  }
}

void SelectionServer::add_landmarks(PeerId asker, const wire::Report& report, wire::Advice& advice) const {
  std::set<PeerId> known{asker};
  for (const std::uint64_t id : report.landmarks()) {
    const PeerId peer{id};
    if (known.size() > VivaldiModel::max_landmarks || !known.insert(peer).second) continue;
    const auto edge = reported_.find(peer);
    const SuperPeer* super_peer = super_peers_.find(peer);
    const Coordinate* coordinate = peer == overlay_.self.id() ? &overlay_.vivaldi.coordinate()
                                   : super_peer != nullptr    ? &super_peer->coordinate
                                   : edge != reported_.end()  ? &edge->second.coordinate
                                                              : nullptr;
    if (coordinate == nullptr) continue;
    wire::Advice::Landmark& landmark = *advice.add_landmarks();
    landmark.set_peer_id(id);
    coordinate->encode(*landmark.mutable_coordinate());
  }
  std::vector<const Contact*> fresh;
  std::vector<const Contact*> all;
  super_peers_.for_each([&](const SuperPeer& each) {
    if (known.contains(each.contact.id)) {
      all.push_back(&each.contact);
    } else {
      fresh.push_back(&each.contact);
    }
  });
  // A handful of super peers cannot fix a point in five dimensions, so edge peers that can be dialled help
  // out.
  if (fresh.empty() && known.size() <= VivaldiModel::max_landmarks / 4) {
    for (const auto& [peer, edge] : reported_) {
      if (edge.candidate && !known.contains(peer)) fresh.push_back(&*edge.candidate);
    }
  }
  if (!fresh.empty() || !all.empty())
    env_.random.pick(fresh.empty() ? all : fresh)->encode(*advice.mutable_sample());
}

/// Every super peer names the same few, so that all edge peers would meet in one ring.
void SelectionServer::add_reserves(const wire::Report& report, wire::Advice& advice) const {
  std::map<PeerId, const Contact*> all;
  super_peers_.for_each([&](const SuperPeer& each) {
    for (const Contact& reserve : each.reserves) all[reserve.id] = &reserve;
    while (all.size() > common_reserves) all.erase(std::prev(all.end()));
  });
  for (const Contact& reserve : reserves_) all[reserve.id] = &reserve;
  std::uint64_t digest = 0;
  for (const auto& [peer, contact] : all) digest = mix(digest + raw(peer));
  advice.set_reserves_digest(digest);
  if (digest == report.reserves_digest()) return;
  for (const auto& [peer, contact] : all) contact->encode(*advice.add_reserves());
}

void SelectionServer::sample() {
  if (!overlay_.ring.member()) return;
  Vivaldi& vivaldi = overlay_.vivaldi;
  std::vector<const Contact*> fresh;
  std::vector<const Contact*> measured;
  super_peers_.for_each([&](const SuperPeer& each) {
    if (each.contact.id == overlay_.self.id()) return;
    vivaldi.update(each.contact.id, each.coordinate);
    if (vivaldi.landmark(each.contact.id) != nullptr) {
      measured.push_back(&each.contact);
    } else {
      fresh.push_back(&each.contact);
    }
  });
  // Without the list there are still the links.
  if (fresh.empty() && measured.empty()) measured = overlay_.table.linked({});
  const bool learning = !fresh.empty() && vivaldi.landmarks().size() < VivaldiModel::max_landmarks;
  sample_backoff_.grow({first_sample_pause, max_sample_pause / (learning ? 6 : 1), 1.2});
  sample_timer_.after(env_.random.jitter(sample_backoff_.pause()));
  const std::vector<const Contact*>& choice = learning || measured.empty() ? fresh : measured;
  if (!choice.empty()) vivaldi.measure(Contact(*env_.random.pick(choice)), [this](bool) { publish(); });
}

void SelectionServer::publish() {
  std::erase_if(reserves_, [&](const Contact& each) { return !reported_.contains(each.id); });
  for (const auto& [peer, edge] : reported_) {
    const bool room = reserves_.size() < SuperPeer::max_reserves;
    if (room && edge.candidate && !contains(reserves_, peer)) reserves_.push_back(*edge.candidate);
  }
  super_peers_.describe_self(overlay_.vivaldi.coordinate(), reserves_);
}

}  // namespace chordd
