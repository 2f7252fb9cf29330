#include <gtest/gtest.h>

#include "core/random.hpp"
#include "net/stun_packet.hpp"

namespace chordd {
namespace {

using Kind = StunPacket::Kind;
using namespace std::string_literals;

const std::string modern = StunPacket::transaction_from("0123456789ab");
const std::string classic = "0123456789abcdef";

TEST(StunPacket, CarriesAnAddressOfEitherFamilyInEitherDialect) {
  for (const std::string& transaction : {modern, classic}) {
    for (const Address& address : {Address{"192.0.2.1", 4321}, Address{"2001:db8::7", 1}}) {
      const std::string bytes =
          StunPacket{.kind = Kind::Answer, .transaction = transaction, .mapped = address}.encode();
      EXPECT_LE(bytes.size(), 44U);
      EXPECT_EQ(StunPacket::decode(bytes).value().mapped, address);
      EXPECT_EQ(StunPacket::decode(bytes).value().transaction, transaction);
    }
  }
}

TEST(StunPacket, HidesTheAddressFromRoutersThatRewriteIt) {
  const StunPacket answer{
      .kind = Kind::Answer, .transaction = modern, .mapped = Address{"192.0.2.1", 0x8055}};
  EXPECT_EQ(answer.encode(),
            "\x01\x01\x00\x0c"s + modern + "\x00\x20\x00\x08\x00\x01\xa1\x47\xe1\x12\xa6\x43"s);
}

TEST(StunPacket, KeepsTheChangeAskedFor) {
  for (const StunChange change : {StunChange::None, StunChange::Port, StunChange::Address})
    EXPECT_EQ(StunPacket::decode(StunPacket{Kind::Question, modern, change}.encode()).value().change, change);
  EXPECT_EQ(StunPacket::decode(StunPacket{Kind::Refusal, modern}.encode()).value().kind, Kind::Refusal);
}

TEST(StunPacket, IsRefusedWhenCutShortAndHarmlessWhenGarbled) {
  const std::string whole =
      StunPacket{.kind = Kind::Answer, .transaction = modern, .mapped = Address{"::1", 9}}.encode();
  for (std::size_t size = 0; size < whole.size(); ++size)
    EXPECT_FALSE(StunPacket::decode(whole.substr(0, size)));
  Random random(1);
  for (int round = 0; round < 20'000; ++round) {
    std::string garbled = whole;
    for (int i = 0; i < 3; ++i) garbled[random.below(garbled.size())] = static_cast<char>(random.below(34));
    const auto packet = StunPacket::decode(garbled);
    ASSERT_TRUE(!packet || packet->kind != Kind::Answer || Address::parse(packet->mapped->text()));
  }
}

}  // namespace
}  // namespace chordd
