#include "node/server/api_members.hpp"

#include <sys/socket.h>

#include <set>

#include "core/text.hpp"
#include "node/server/api_service.hpp"

namespace chordd {
namespace {

using Listed = api::Roster::Member;

void list_rights(std::string_view lines, Listed& member) {
  if (lines.empty()) return;
  for (const std::string_view line : split(lines, "\n")) member.add_rights(std::string(line));
}

api::Response describe_roster(const Peer& peer, const std::vector<chord::Member>& live) {
  std::set<std::string> online;
  for (const chord::Member& each : live) online.insert(lower_ascii(each.peer.name));
  const Roster& roster = peer.overlay.roster;
  api::Response response;
  api::Roster& listing = *response.mutable_roster();
  listing.set_authority(roster.network());
  listing.set_enforced(roster.enforced());
  for (const auto& [id, entry] : roster.entries()) {
    if (entry.type() != wire::RosterEntry::GRANT) continue;
    const PublicKey key{entry.key()};
    Listed& member = *listing.add_members();
    member.set_name(entry.name());
    member.set_fingerprint(key.fingerprint());
    list_rights(entry.rights(), member);
    const bool is_online = online.contains(lower_ascii(entry.name())) || online.contains(key.fingerprint());
    member.set_state(is_online ? Listed::ONLINE : Listed::OFFLINE);
    if (roster.is_revoked(key.peer_id())) member.set_state(Listed::REVOKED);
  }
  for (const Invitations::Open& each : peer.members.administration.invitations().list_open()) {
    Listed& member = *listing.add_members();
    member.set_name(each.name);
    member.set_state(Listed::INVITED);
    list_rights(each.rights, member);
    member.set_expires_in_ms(whole_ms<std::uint64_t>(each.left));
  }
  return response;
}

void list_members(Peer& peer, Duration timeout, const Respond& respond) {
  if (peer.overlay.roster.root().empty())
    return respond.with(
        Error{ErrorCode::NotFound,
              "this network has no authority, so whoever has its key is a member; see 'chordctl survey', "
              "or run 'chordctl members init'"});
  if (const auto obstacle = peer.obstacle()) return respond.with(*obstacle);
  peer.diagnostics.member_query.take(timeout,
                                     [&peer, respond](const Result<std::vector<chord::Member>>& live) {
                                       if (!live) return respond.with(live.error());
                                       respond(describe_roster(peer, *live));
                                     });
}

void invite_member(Peer& peer, const api::Invite& request, Duration timeout, const Respond& respond) {
  const auto name = Name::parse(request.name());
  if (!name) return respond.with(name.error());
  const std::chrono::milliseconds life(std::min(request.expires_ms(), std::uint64_t{1} << 40U));
  const auto fill = [](const std::string& token, api::Response& response) { response.set_token(token); };
  peer.members.administration.invite(*name, {request.rights().begin(), request.rights().end()}, life, timeout,
                                     responding<std::string>(respond, fill));
}

void revoke_member(Peer& peer, const std::string& name, const Respond& respond) {
  const auto who = parse_named(name);
  const auto revoked = who ? peer.members.administration.revoke(*who) : who.error();
  if (!revoked) return respond.with(revoked.error());
  api::Response response;
  api::Revoked& answer = *response.mutable_revoked();
  answer.mutable_fingerprints()->Add(revoked->fingerprints.begin(), revoked->fingerprints.end());
  answer.set_invitations(static_cast<std::uint32_t>(revoked->invitations));
  answer.set_enforced(peer.overlay.roster.enforced());
  respond(std::move(response));
}

}  // namespace

bool is_administrator(const Descriptor& socket) {
  ucred other{};
  socklen_t size = sizeof(other);
  return getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &other, &size) == 0 &&
         (other.uid == 0 || other.uid == geteuid());
}

bool answer_members(Peer& peer, const api::Request& request, bool administrator, Duration timeout,
                    const Respond& respond) {
  const bool administers = request.has_init_members() || request.has_enforce_members() ||
                           request.has_invite() || request.has_revoke();
  if (!administers && !request.has_roster()) return false;
  if (!administers) {
    list_members(peer, timeout, respond);
  } else if (!administrator) {
    respond.with(Error{ErrorCode::Refused, "only root and the daemon's own user may administer the members"});
  } else if (request.has_revoke()) {
    revoke_member(peer, request.revoke(), respond);
  } else if (const auto obstacle = peer.obstacle()) {
    respond.with(*obstacle);
  } else if (request.has_invite()) {
    invite_member(peer, request.invite(), timeout, respond);
  } else if (request.has_enforce_members()) {
    peer.members.administration.enforce(request.enforce_members().force(), timeout,
                                        [respond](const Result<void>& result) { respond.with(result); });
  } else {
    peer.members.administration.init(timeout / 2, [&peer, timeout, respond](const Result<void>& result) {
      if (!result) return respond.with(result);
      list_members(peer, timeout / 2, respond);
    });
  }
  return true;
}

}  // namespace chordd
