#include "core/settings_toml.hpp"
#include "support/matchers.hpp"

namespace chordd::test {
namespace {

Result<void> apply_text(std::string_view text) {
  Settings settings;
  return apply_toml(settings, text, "chordd.toml");
}

TEST(Settings, ComeFromTablesAndDottedKeysAlike) {
  Settings settings;
  ASSERT_TRUE(succeeded(apply_toml(settings, R"(
      join = ["a", "[::1]:9"]
      listen = 7000
      open = true
      ring.successors = 12
      [link]
      timeout = "1.5s")",
                                   "file")));
  EXPECT_EQ(settings.join, (std::vector<Address>{{"a", 7470}, {"::1", 9}}));
  EXPECT_EQ(settings.listen.port, 7000);
  EXPECT_TRUE(settings.open);
  EXPECT_EQ(settings.ring_successors, 12U);
  EXPECT_EQ(settings.link_timeout, 1500ms);
}

TEST(Settings, AMisspeltKeyGetsItsLineAndTheNearestKey) {
  EXPECT_TRUE(rejected(apply_text("\n[link]\nkeepalve = '1s'"),
                       "chordd.toml:3: unknown setting 'link.keepalve'; did you mean 'link.keepalive'?"));
  EXPECT_TRUE(rejected(apply_text("[ring]\nrole = 'edge'"), "did you mean 'role'?"));
  EXPECT_TRUE(rejected(apply_text("network-key = 'x'"), "did you mean 'network_key'?"));
}

TEST(Settings, ABadValueGetsItsLineAndTheRange) {
  EXPECT_TRUE(rejected(apply_text("\nring.successors = 65"),
                       "chordd.toml:2: ring.successors: '65' is outside 0 to 64"));
  EXPECT_TRUE(rejected(apply_text("role = 'boss'"), "'boss' is not auto, super or edge"));
  EXPECT_TRUE(rejected(apply_text("link.idle = 5"), "with a unit"));
  EXPECT_TRUE(rejected(apply_text("\n\nname = alice"), "chordd.toml:3: not valid TOML"));
}

TEST(Settings, WhatIsPrintedReadsBackTheSame) {
  Settings changed;
  for (const char* assignment :
       {"name=a\"b\\c", "join=x,y:1", "state_dir=/a b/\t", "ring.id=ff", "limits.message=2MiB"}) {
    ASSERT_TRUE(succeeded(apply_assignment(changed, assignment)));
  }
  Settings read;
  ASSERT_TRUE(succeeded(apply_toml(read, to_toml(changed), "printed")));
  EXPECT_EQ(to_toml(read), to_toml(changed));
  EXPECT_EQ(read.name->text(), "a\"b\\c");
}

TEST(Settings, ThatContradictEachOtherAreRefused) {
  EXPECT_TRUE(rejected(check_settings({.network_key = "file", .open = true}), "only one"));
  EXPECT_TRUE(rejected(check_settings({.ring_stabilize_min = 2min}), "above"));
}

}  // namespace
}  // namespace chordd::test
