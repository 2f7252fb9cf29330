#include <gmock/gmock.h>

#include <algorithm>

#include "net/certificates.hpp"
#include "services/members/token.hpp"
#include "support/real_roster.hpp"

namespace chordd::test {
namespace {

using testing::HasSubstr;

wire::Token sample_token() {
  wire::Token token;
  token.set_network(std::string(16, 'n'));
  token.set_secret(std::string(token_secret_size, 's'));
  token.set_invitation(7);
  token.add_addresses("hub.example.org:7470");
  return token;
}

TEST(Token, SurvivesBlanksLineBreaksAndCapitals) {
  std::string text = spell_token(sample_token());
  std::ranges::transform(text, text.begin(),
                         [](char letter) { return static_cast<char>(std::toupper(letter)); });
  text.insert(60, "\r\n\t").insert(30, "\u00a0 ").insert(3, "\n");
  EXPECT_EQ(read_token("  " + text + "\n")->SerializeAsString(), sample_token().SerializeAsString());
}

TEST(Token, EveryChangedOrMissingLetterIsNoticed) {
  const std::string text = spell_token(sample_token());
  for (std::size_t i = std::string_view("chord").size(); i < text.size(); ++i) {
    std::string changed = text;
    changed[i] = changed[i] == 'a' ? 'b' : 'a';
    for (const std::string& each : {changed, text.substr(0, i), std::string(text).erase(i, 1)}) {
      const auto token = read_token(each);
      ASSERT_FALSE(token) << each;
      EXPECT_THAT(token.error().message, HasSubstr("damaged"));
    }
  }
}

class Credentials : public testing::Test, protected RealRoster {
 protected:
  wire::RosterEntry grant_for(const KeyPair& key, const char* name) {
    return *make_grant(*authority, {key.public_key(), *Name::parse(name)});
  }

  Gate::Verdict judge(const KeyPair& key, const wire::RosterEntry& grant, bool has_network_key = false) {
    return roster.judge(key.public_key(), grant.SerializeAsString(), has_network_key);
  }

  const KeyPair alice = *KeyPair::generate();
  const KeyPair bob = *KeyPair::generate();
};

TEST_F(Credentials, OnlyAGrantFromThisAuthorityForThisKeyAdmits) {
  roster.merge(make_enforcement(*authority));
  const auto other = *authority_from_pem(alice.to_pem());
  std::vector<wire::RosterEntry> wrong(6, grant_for(bob, "bob"));
  wrong[0] = grant_for(alice, "alice");
  wrong[1].set_proof(grant_for(alice, "bob").proof());
  wrong[2].set_name("admin");
  wrong[3] = *make_grant(*other, {bob.public_key(), *Name::parse("bob")});
  wrong[4].set_proof(authority->root());
  wrong[5].mutable_proof()->back() ^= 1;
  for (const wire::RosterEntry& each : wrong) EXPECT_EQ(judge(bob, each, true), Gate::Verdict::GrantRequired);
  EXPECT_EQ(judge(bob, grant_for(bob, "bøb")), Gate::Verdict::Admitted);
  EXPECT_EQ(roster.merge(make_revocation(*other, bob.public_key())), Roster::Merged::Forged);
  EXPECT_FALSE(roster.adopt(other->root(), Roster::Source::Peer));
}

TEST_F(Credentials, ARevocationStandsInAnyOrderAndAfterARestart) {
  roster.merge(make_revocation(*authority, bob.public_key()));
  roster.merge(grant_for(bob, "laptop"));
  roster.merge(grant_for(alice, "Laptop"));
  Roster restarted(env);
  for (Roster* each : {&roster, &restarted}) {
    EXPECT_EQ(each->judge(bob.public_key(), grant_for(bob, "laptop").SerializeAsString(), true),
              Gate::Verdict::Revoked);
    EXPECT_TRUE(each->check_name(alice.public_key().peer_id(), *Name::parse("laptop")));
    EXPECT_EQ(each->digest(), roster.digest());
  }
}

TEST_F(Credentials, ANameThatTwoKeysWereGivenIsNeithersAndAMemberHasNoOther) {
  const Name name = *Name::parse("pi");
  roster.merge(grant_for(alice, "pi"));
  EXPECT_FALSE(roster.check_name(bob.public_key().peer_id(), name));
  EXPECT_FALSE(roster.check_name(alice.public_key().peer_id(), *Name::parse("other")));
  EXPECT_TRUE(roster.check_name(alice.public_key().peer_id(), Name::of(alice.public_key())));
  roster.merge(grant_for(bob, "pi"));
  for (const KeyPair* each : {&alice, &bob})
    EXPECT_FALSE(roster.check_name(each->public_key().peer_id(), name));
}

}  // namespace
}  // namespace chordd::test
