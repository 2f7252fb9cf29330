#include "services/members/invitations.hpp"

#include <algorithm>

#include "core/digest.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {

constexpr const char* stored_invitations = "invitations";
/// Beyond this, the oldest that is not open is forgotten.
constexpr int invitations_remembered = 4096;

/// Nobody else can sign this, so the secret need not be stored.
std::string secret_of(const Authority& authority, PeerId host, std::uint64_t number) {
  const std::string signature =
      authority.sign(fmt::format("chord invitation {:016x} {:016x}", raw(host), number));
  return sha256(signature).substr(0, token_secret_size);
}

}  // namespace

Invitations::Invitations(Overlay& overlay) : overlay_(overlay) {
  if (!parse(stored_, overlay.env.storage.load(stored_invitations))) stored_.Clear();
}

void Invitations::save() {
  overlay_.env.storage.save(stored_invitations, stored_.SerializeAsString());
}

Duration Invitations::time_left(const Invitation& invitation) const {
  constexpr std::uint64_t latest_ms = std::uint64_t{1} << 43U;
  return std::chrono::milliseconds(std::min(invitation.expires_ms(), latest_ms)) -
         overlay_.env.clock.calendar();
}

bool Invitations::is_open(const Invitation& invitation) const {
  return invitation.used_by().empty() && !invitation.withdrawn() && time_left(invitation) > Duration::zero();
}

Result<wire::Token> Invitations::make(const Authority& authority, const Name& name, const std::string& rights,
                                      Duration life) {
  auto& all = *stored_.mutable_invitations();
  if (all.size() >= invitations_remembered) {
    const auto spent = std::ranges::find_if(all, [this](const Invitation& each) { return !is_open(each); });
    if (spent == all.end())
      return make_error(ErrorCode::Overloaded, "{} invitations are open already", invitations_remembered);
    all.erase(spent);
  }
  Invitation& invitation = *all.Add();
  invitation.set_number(overlay_.env.random.next());
  invitation.set_name(name.text());
  invitation.set_rights(rights);
  invitation.set_expires_ms(whole_ms<std::uint64_t>(overlay_.env.clock.calendar() + life));
  save();
  wire::Token token;
  token.set_network(
      sha256(overlay_.env.cryptography.key_of_root(authority.root()).value().bytes).substr(0, 16));
  token.set_authority_host(raw(overlay_.self.id()));
  token.set_invitation(invitation.number());
  token.set_secret(secret_of(authority, overlay_.self.id(), invitation.number()));
  return token;
}

std::size_t Invitations::withdraw(const Name& name) {
  std::size_t count = 0;
  for (Invitation& each : *stored_.mutable_invitations()) {
    if (lower_ascii(each.name()) != name.folded() || !each.used_by().empty()) continue;
    if (is_open(each)) ++count;
    // An expired one too, in case the calendar is set back.
    each.set_withdrawn(true);
  }
  save();
  return count;
}

std::vector<Invitations::Open> Invitations::list_open() const {
  std::vector<Open> open;
  for (const Invitation& each : stored_.invitations()) {
    if (is_open(each)) open.push_back({each.name(), time_left(each), each.rights()});
  }
  return open;
}

wire::Redemption::Outcome Invitations::judge(const Invitation& invitation, const PublicKey& key) const {
  const Roster& roster = overlay_.roster;
  const auto name = Name::parse(invitation.name());
  if (!name) return wire::Redemption::UNKNOWN;
  if (!invitation.used_by().empty() && invitation.used_by() != key.bytes) return wire::Redemption::USED;
  if (roster.is_revoked(key.peer_id())) return wire::Redemption::KEY_REVOKED;
  // The same host asks again, since the answer was lost.
  if (!invitation.used_by().empty()) return wire::Redemption::GRANTED;
  if (invitation.withdrawn()) return wire::Redemption::WITHDRAWN;
  if (!is_open(invitation)) return wire::Redemption::EXPIRED;
  if (std::ranges::any_of(roster.holders_of(*name), [&](const PublicKey& holder) { return holder != key; }))
    return wire::Redemption::NAME_TAKEN;
  return roster.check_name(key.peer_id(), *name) ? wire::Redemption::GRANTED : wire::Redemption::KEY_TAKEN;
}

wire::Redemption Invitations::redeem(const Authority& authority, const wire::Redeem& request) {
  const PublicKey key{request.key()};
  auto& all = *stored_.mutable_invitations();
  const auto found = std::ranges::find(all, request.invitation(), &Invitation::number);
  const std::string proof =
      redemption_proof(secret_of(authority, overlay_.self.id(), request.invitation()), key);
  // Digests are compared, so that the time taken says nothing of the proof.
  const bool genuine =
      found != all.end() && key.bytes.size() == PublicKey::size && sha256(proof) == sha256(request.proof());
  wire::Redemption answer;
  answer.set_outcome(genuine ? judge(*found, key) : wire::Redemption::UNKNOWN);
  if (answer.outcome() != wire::Redemption::GRANTED) {
    answer.set_signature(authority.sign(refusal_text(answer.outcome(), request)));
    return answer;
  }
  const auto grant = make_grant(authority, {key, *Name::parse(found->name()), found->rights()});
  if (!grant) return {};
  found->set_used_by(key.bytes);
  save();
  if (overlay_.roster.merge(*grant) == Roster::Merged::New)
    overlay_.env.log.info("{} has joined with its token, as the key {}", quote(found->name()),
                          key.fingerprint());
  *answer.mutable_grant() = *grant;
  return answer;
}

}  // namespace chordd
