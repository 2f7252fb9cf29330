#include "core/digest.hpp"
#include "fuzz/targets.hpp"
#include "net/admission.hpp"
#include "services/members/token.hpp"
#include "support/real_roster.hpp"

namespace chordd::fuzz {
namespace {

/// Each pair of the input's bytes says where to change which bits.
std::string tampered(std::string bytes, std::string_view input) {
  for (std::size_t i = 0; i + 1 < input.size() && i < 8; i += 2) {
    char& byte = bytes.at(static_cast<unsigned char>(input[i]) * bytes.size() / 256);
    byte = static_cast<char>(byte ^ input[i + 1]);
  }
  return bytes;
}

}  // namespace

void tokens(std::string_view input) {
  if (const auto right = Right::parse(input))
    require(Right::parse(right->text())->covers(*right) && read_rights(right->text())->size() == 1);
  if (const auto read = read_token(input)) require(static_cast<bool>(read_token(spell_token(*read))));
  wire::Token token;
  if (!parse(token, input)) return;
  if (const auto read = read_token(spell_token(token))) require(read->secret() == token.secret());
}

/// Whatever is made of real entries, the roster takes nothing that the authority has not said.
void roster(std::string_view input) {
  test::RealRoster real;
  const PublicKey member{sha256("member")};
  const std::string rights = input.size() % 2 == 0 ? "" : "read:key:a";
  const PublicKey outcast{sha256("outcast")};
  const std::string grant =
      make_grant(*real.authority, {member, *Name::parse("member"), rights})->SerializeAsString();
  const std::string revocation = make_revocation(*real.authority, outcast).SerializeAsString();
  for (const std::string& bytes : {std::string(input), tampered(grant, input), tampered(revocation, input)}) {
    if (wire::RosterEntry entry; parse(entry, bytes)) real.roster.merge(entry);
    require(real.roster.judge(outcast, bytes, false) != Gate::Verdict::Admitted);
  }
  for (const auto& [id, entry] : real.roster.entries()) {
    const bool is_grant = entry.type() == wire::RosterEntry::GRANT && entry.key() == member.bytes &&
                          entry.name() == "member" && entry.rights() == rights;
    require(is_grant || (entry.type() == wire::RosterEntry::REVOCATION && entry.key() == outcast.bytes));
  }
  const std::string root = tampered(real.authority->root(), input);
  if (const auto key = real.cryptography.key_of_root(root))
    require(key->fingerprint() == real.roster.network());
  require(!judge_client({"key"}, {"exporter", outcast, member}, input, &real.roster).admitted);
  static_cast<void>(greet_newcomer(input, &real.roster));
}

}  // namespace chordd::fuzz
