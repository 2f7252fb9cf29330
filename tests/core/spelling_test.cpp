#include "core/address.hpp"
#include "core/name.hpp"
#include "core/text.hpp"
#include "support/matchers.hpp"

namespace chordd::test {
namespace {

using namespace std::string_literals;

TEST(Address, IsReadAsPeopleTypeIt) {
  for (const auto& [typed, canonical] :
       std::vector<std::pair<std::string, std::string>>{{"Example.ORG", "example.org:7470"},
                                                        {" host-1:80 ", "host-1:80"},
                                                        {"192.0.2.1", "192.0.2.1:7470"},
                                                        {"2001:DB8:0:0::1", "[2001:db8::1]:7470"},
                                                        {"[::1]", "[::1]:7470"},
                                                        {"[::1]:9", "[::1]:9"},
                                                        {"[::ffff:192.0.2.1]:9", "192.0.2.1:9"},
                                                        {"[fe80::1%eth0]:9", "[fe80::1%eth0]:9"}}) {
    const auto address = Address::parse(typed);
    ASSERT_TRUE(succeeded(address));
    EXPECT_EQ(address->text(), canonical);
  }
}

TEST(Address, NamesWhatIsWrongWithIt) {
  EXPECT_TRUE(rejected(Address::parse(""), "empty"));
  EXPECT_TRUE(rejected(Address::parse("host:65536"), "port"));
  EXPECT_TRUE(rejected(Address::parse("host:"), "port"));
  EXPECT_TRUE(rejected(Address::parse("host:0"), "port 0"));
  EXPECT_TRUE(rejected(Address::parse("1.2.3.456"), "four numbers"));
  EXPECT_TRUE(rejected(Address::parse("[::1:80"), "']'"));
  EXPECT_TRUE(rejected(Address::parse("a:b:c"), "IPv6"));
  EXPECT_TRUE(rejected(Address::parse("tcp://host"), "scheme"));
  EXPECT_TRUE(rejected(Address::parse("two words"), "host name"));
  EXPECT_TRUE(rejected(Address::parse("1.2.3.4\0x"s), "null"));
  EXPECT_TRUE(rejected(Address::parse("0.0.0.0"), "no host"));
}

TEST(Address, ToListenOnMayLackItsHost) {
  EXPECT_EQ(*Address::parse_listen("8000"), (Address{"", 8000}));
  EXPECT_EQ(*Address::parse_listen(":0"), (Address{"", 0}));
}

TEST(Address, KnowsFromHowFarItCanBeDialled) {
  const auto scope = [](const char* text) { return Address::parse(text)->scope(); };
  for (const char* text : {"127.1.2.3", "::1", "localhost"})
    EXPECT_EQ(scope(text), AddressScope::Loopback) << text;
  for (const char* text : {"10.0.0.1", "172.31.0.1", "192.168.1.1", "100.64.0.1", "fd00::1"}) {
    EXPECT_EQ(scope(text), AddressScope::Private) << text;
  }
  for (const char* text : {"172.32.0.1", "100.128.0.1", "2001:db8::1"})
    EXPECT_EQ(scope(text), AddressScope::Public) << text;
}

TEST(Name, IgnoresAsciiCaseOnly) {
  EXPECT_EQ(*Name::parse("Alice"), *Name::parse("aLICE"));
  EXPECT_EQ(Name::parse("Alice")->ring_id(), Name::parse("ALICE")->ring_id());
  EXPECT_NE(*Name::parse("Émile"), *Name::parse("émile"));
}

TEST(Name, RefusesWhatWouldBeAmbiguousOrUnsafe) {
  EXPECT_TRUE(succeeded(Name::parse(std::string(64, 'a'))));
  EXPECT_TRUE(succeeded(Name::parse("<b>名前</b>")));
  EXPECT_TRUE(rejected(Name::parse(std::string(65, 'a')), "64 bytes"));
  EXPECT_TRUE(rejected(Name::parse("a,b"), "comma"));
  EXPECT_TRUE(rejected(Name::parse("a@b"), "'@'"));
  EXPECT_TRUE(rejected(Name::parse("a\xc2\xa0z"), "white space"));
  EXPECT_TRUE(rejected(Name::parse("a\x1b[2J"), "'a\\x1b[2J'"));
  EXPECT_TRUE(rejected(Name::parse("a\xc2\x9b"), "control"));
  EXPECT_TRUE(rejected(Name::parse("\xc0\xaf"), "UTF-8"));
}

TEST(Name, ShapedLikeAFingerprintBelongsToThatKey) {
  const PublicKey owner{std::string(32, 'a')};
  EXPECT_TRUE(Name::of(owner).available_to(owner));
  EXPECT_FALSE(Name::of(owner).available_to(PublicKey{std::string(32, 'b')}));
}

TEST(Recipient, MayBeALocationOrPinAKey) {
  const Location location{RingId{0xabc}, PeerId{7}};
  EXPECT_EQ(Recipient::parse(location.text())->location, location);
  EXPECT_EQ(Recipient::parse("bob@" + std::string(32, 'F'))->fingerprint, std::string(32, 'f'));
  EXPECT_TRUE(rejected(Recipient::parse("bob@host"), "fingerprint"));
  EXPECT_TRUE(rejected(Recipient::parse("@12"), "location"));
}

TEST(RingId, IsTheStartOfTheSha256) {
  EXPECT_EQ(RingId::of("abc").hex(), "ba7816bf8f01cfea");
}

TEST(Quantities, AreReadAndWrittenWithUnits) {
  EXPECT_EQ(*parse_duration("1.5s"), 1500ms);
  EXPECT_EQ(*parse_duration("2 min"), 120s);
  EXPECT_EQ(format_duration(90s), "90s");
  EXPECT_EQ(*parse_size("64kib"), 65'536U);
  EXPECT_EQ(format_size(1'048'576), "1MiB");
  for (const char* text : {"5", "-1s", "1e99s", "s", "1.2.3s"})
    EXPECT_TRUE(rejected(parse_duration(text), "duration"));
}

TEST(TextFile, IsTheSameHoweverItWasSaved) {
  EXPECT_EQ(*decode_text_file("\xef\xbb\xbfé\r\nb\rc"), "é\nb\nc");
  EXPECT_EQ(*decode_text_file("\xff\xfe\xe9\0\r\0\n\0"s), "é\n");
  EXPECT_EQ(*decode_text_file("\xfe\xff\0\xe9"s), "é");
  EXPECT_TRUE(rejected(decode_text_file("a\0b\0"s), "UTF-8"));
}

}  // namespace
}  // namespace chordd::test
