#include "services/members/roster_sync.hpp"

#include <algorithm>
#include <set>

#include "proto/messaging.pb.h"

namespace chordd {
namespace {

/// Verifying a frame of grants then holds the peer up for a few dozen milliseconds at most.
constexpr int entries_per_frame = 32;
constexpr Duration stragglers_passed_for = 1min;

}  // namespace

RosterSync::RosterSync(Overlay& overlay) : overlay_(overlay), roster_(overlay.roster), filter_(overlay) {
  overlay.links.on(this, &RosterSync::on_digest);
  overlay.links.on(this, &RosterSync::on_index);
  overlay.links.on(this, &RosterSync::on_entries);
  overlay.rpc.serve(this, &RosterSync::on_ask_readiness);
  overlay.links.screen = [this](PeerId from, wire::Header& header, const Payload& payload) {
    if (roster_.root().empty()) return true;
    return passes(from, header) && (!roster_.is_limited(from) || filter_.passes_from(from, header, payload));
  };
  overlay.links.greeted.connect([this](const Greeting& greeting) {
    if (greeting.super) {
      relays_until_.obtain(greeting.contact.id) = never;
    } else if (TimePoint* until = relays_until_.find(greeting.contact.id)) {
      *until = std::min(*until, overlay_.env.now() + stragglers_passed_for);
    }
    send_digest(greeting.contact.id);
  });
  overlay.links.revived.connect([this](const Contact& contact) { send_digest(contact.id); });
  overlay.links.interrupted.connect([this](PeerId peer) { send_digest(peer); });
  roster_.grown.connect([this](const auto& fresh) { on_grown(fresh); });
}

std::optional<Error> RosterSync::problem() const {
  if (roster_.is_revoked(overlay_.self.id()))
    return Error{ErrorCode::Refused,
                 "this peer's key is revoked; to return, it needs a token and an empty state directory"};
  if (roster_.tolerates(overlay_.self.id())) return std::nullopt;
  return Error{ErrorCode::Refused,
               "the network admits only its members, and this peer is none; start it with --invite"};
}

void RosterSync::on_grown(const std::vector<wire::RosterEntry>& fresh) {
  std::vector<const wire::RosterEntry*> entries;
  for (const wire::RosterEntry& entry : fresh) {
    entries.push_back(&entry);
    if (entry.type() == wire::RosterEntry::REVOCATION)
      overlay_.env.log.info("the key {} is revoked", PublicKey{entry.key()}.fingerprint());
    if (entry.type() == wire::RosterEntry::ENFORCEMENT)
      overlay_.env.log.info("the network key admits nobody any more");
  }
  // Those that are shut out are told too, so that they can say why.
  for (const PeerLinkState* remote : overlay_.links.all_linked()) send_entries(remote->contact.id, entries);
  overlay_.links.link_sessions().close_if([this](PeerId peer) { return !roster_.tolerates(peer); });
}

void RosterSync::send_digest(PeerId to) {
  if (roster_.root().empty() || overlay_.links.linked(to) == nullptr) return;
  wire::RosterDigest message;
  message.set_root(roster_.root());
  message.set_digest(roster_.digest());
  overlay_.links.send(to, message);
}

/// Revocations go first. An enforcement goes last, since it ends the links of those whose grants have not
/// come.
void RosterSync::send_entries(PeerId to, std::vector<const wire::RosterEntry*> entries) {
  std::ranges::stable_sort(entries, {}, [](const wire::RosterEntry* entry) {
    return entry->type() == wire::RosterEntry::REVOCATION ? -1 : static_cast<int>(entry->type());
  });
  wire::RosterEntries message;
  message.set_root(roster_.root());
  for (const wire::RosterEntry* entry : entries) {
    *message.add_entries() = *entry;
    if (message.entries_size() < entries_per_frame && entry != entries.back()) continue;
    overlay_.links.send(to, message);
    message.clear_entries();
  }
}

void RosterSync::on_digest(const Contact& from, const wire::RosterDigest& message) {
  if (!roster_.adopt(message.root(), Roster::Source::Peer) || message.digest() == roster_.digest()) return;
  wire::RosterIndex index;
  for (const auto& [id, entry] : roster_.entries()) index.add_ids(id);
  overlay_.links.send(from.id, index);
}

void RosterSync::on_index(const Contact& from, const wire::RosterIndex& message) {
  const std::set<std::uint64_t> known(message.ids().begin(), message.ids().end());
  std::vector<const wire::RosterEntry*> missing;
  for (const auto& [id, entry] : roster_.entries()) {
    if (!known.contains(id)) missing.push_back(&entry);
  }
  send_entries(from.id, std::move(missing));
}

void RosterSync::on_entries(const Contact& /*from*/, const wire::RosterEntries& message) {
  if (message.entries_size() > entries_per_frame || !roster_.adopt(message.root(), Roster::Source::Peer))
    return;
  for (const wire::RosterEntry& entry : message.entries()) {
    if (roster_.merge(entry) == Roster::Merged::Forged) ++overlay_.env.counters.frames_malformed;
  }
}

void RosterSync::on_ask_readiness(const Caller& caller, const wire::AskReadiness& /*question*/) {
  wire::Readiness answer;
  answer.set_network(roster_.network());
  answer.set_has_grant(!roster_.own_grant().empty());
  overlay_.rpc.reply(caller, answer);
}

bool RosterSync::passes(PeerId from, const wire::Header& header) {
  if (!roster_.tolerates(from)) return false;

  if (header.has_route()) {
    const wire::Route& route = header.route();
    if (!roster_.tolerates(PeerId{route.from_peer_id()})) return false;
    if (route.to_size() == 1 && roster_.is_revoked(PeerId{route.to(0).peer_id()})) return false;
    if (route.hops() > 1) return may_relay(from);
    return header.kind() != wire::Envelope::KIND || is_own_envelope(from, header.meta());
  }
  if (header.kind() != wire::Spread::KIND) return true;
  wire::Spread spread;
  if (!parse(spread, header.meta()) || spread.inner_kind() != wire::Envelope::KIND) return true;
  if (may_relay(from)) return roster_.tolerates(PeerId{spread.origin()});
  return PeerId{spread.origin()} == from && is_own_envelope(from, spread.inner_meta());
}

bool RosterSync::may_relay(PeerId peer) {
  if (overlay_.links.is_super(peer)) return true;
  const TimePoint* until = relays_until_.find(peer);
  return until != nullptr && overlay_.env.now() < *until;
}

bool RosterSync::is_own_envelope(PeerId from, const std::string& meta) const {
  wire::Envelope envelope;
  if (!parse(envelope, meta)) return false;
  const auto name = Name::parse(envelope.from());
  return name && roster_.check_name(from, *name);
}

}  // namespace chordd
