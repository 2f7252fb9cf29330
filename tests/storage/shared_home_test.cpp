#include "storage/shared_home.hpp"

#include <gtest/gtest.h>

#include <fstream>

#include "support/temporary_directory.hpp"

namespace chordd::test {
namespace {

TEST(SharedHome, GivesEachHostADirectoryOfItsOwn) {
  const TemporaryDirectory home;
  EXPECT_EQ(directory_for_host(home / "chordd", "pi1"), home / "chordd/host-pi1");
  EXPECT_EQ(directory_for_host(home / "chordd", "pi2"), home / "chordd/host-pi2");
}

TEST(SharedHome, LeavesAnEarlierPeerWithTheFirstHostThatClaimsIt) {
  const TemporaryDirectory home;
  std::filesystem::create_directory(home / "chordd");
  std::ofstream(home / "chordd/identity.key") << "key";
  EXPECT_EQ(directory_for_host(home / "chordd", "pi2"), home / "chordd");
  EXPECT_TRUE(claim_for_host(home / "chordd", "pi1"));
  EXPECT_FALSE(claim_for_host(home / "chordd", "pi2"));
  EXPECT_EQ(directory_for_host(home / "chordd", "pi1"), home / "chordd");
  EXPECT_EQ(directory_for_host(home / "chordd", "pi2"), home / "chordd/host-pi2");
}

}  // namespace
}  // namespace chordd::test
