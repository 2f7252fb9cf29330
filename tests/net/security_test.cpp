#include <malloc.h>

#include "core/framing.hpp"
#include "core/limits.hpp"
#include "core/text.hpp"
#include "net/admission.hpp"
#include "net/tls_cryptography.hpp"
#include "support/matchers.hpp"

namespace chordd::test {
namespace {

using namespace std::string_literals;

const std::string old_key(32, 'o');
const std::string new_key(32, 'n');
const SessionFacts session{"exporter", {"client key"}, {"server key"}};

/// What the client concludes. The server must agree.
Result<void> admit(const NetworkKeys& client, const NetworkKeys& server) {
  const AdmissionVerdict verdict = judge_client(server, session, request_admission(client, session));
  auto outcome = judge_server(client, session, verdict.answer);
  EXPECT_EQ(static_cast<bool>(verdict.admitted), static_cast<bool>(outcome));
  return outcome;
}

TEST(Admission, AcceptsEveryKeyInTheFile) {
  EXPECT_TRUE(succeeded(admit({old_key}, {new_key, old_key})));
  EXPECT_TRUE(succeeded(admit({new_key, old_key}, {old_key, new_key})));
  EXPECT_TRUE(succeeded(admit({}, {})));
}

TEST(Admission, TheProofsAreThoseOfProtocolVersion1) {
  const std::string request = request_admission({old_key}, session);
  EXPECT_EQ(to_hex(request), "0a20e9261440f8339b6f24983ca0d0f6a7e2b08f59a6863787082b55aa99a8e0ea3c");
  EXPECT_EQ(to_hex(judge_client({old_key}, session, request).answer),
            "0a20dea0becbd01f8a7d4783d0e2738b85237eef345de2193792f08d9e5e7345398f");
}

TEST(Admission, TellsTheClientWhyItIsRefused) {
  EXPECT_TRUE(failed_with(admit({old_key}, {new_key}), ErrorCode::Refused, "wrong network key"));
  EXPECT_TRUE(failed_with(admit({}, {new_key}), ErrorCode::Refused, "needs a network key"));
  EXPECT_TRUE(failed_with(admit({old_key}, {}), ErrorCode::Refused, "is open"));
}

TEST(Admission, AProofIsWorthlessEchoedOrInAnotherSession) {
  const std::string request = request_admission({old_key}, session);
  EXPECT_TRUE(failed_with(judge_server({old_key}, session, request), ErrorCode::Refused));
  EXPECT_TRUE(failed_with(judge_server({old_key}, session, ""), ErrorCode::Refused));
  for (const SessionFacts& other : {SessionFacts{"other", session.client, session.server},
                                    SessionFacts{session.exporter, {"relay key"}, session.server},
                                    SessionFacts{session.exporter, session.client, {"relay key"}}}) {
    EXPECT_FALSE(judge_client({old_key}, other, request).admitted);
  }
}

TEST(NetworkKeyFile, MayHaveCommentsAndBlanksAndItsErrorsKeepTheSecret) {
  EXPECT_EQ(*parse_network_keys("# ours\n\n " + new_key + " # since May\n" + old_key, "f"),
            (NetworkKeys{new_key, old_key}));
  EXPECT_TRUE(rejected(parse_network_keys("# nothing\n", "f"), "f holds no network key"));
  const auto short_key = parse_network_keys("\nsecret", "f");
  EXPECT_TRUE(rejected(short_key, "f:2: not a network key"));
  EXPECT_EQ(short_key.error().message.find("secret"), std::string::npos);
}

TEST(KeyPair, SignsVerifiesAndSurvivesItsFile) {
  const KeyPair pair = *KeyPair::generate();
  const KeyPair other = *KeyPair::generate();
  const std::string signature = KeyPair::from_pem(pair.to_pem())->sign("text");
  EXPECT_TRUE(other.verify(pair.public_key(), "text", signature));
  EXPECT_FALSE(other.verify(pair.public_key(), "test", signature));
  EXPECT_FALSE(other.verify(other.public_key(), "text", signature));
  EXPECT_FALSE(other.verify(PublicKey{"short"}, "text", signature));
  EXPECT_FALSE(KeyPair::from_pem("rubbish"));
}

class Tls : public testing::Test {
 protected:
  /// Feeds one side a few bytes at a time, as a slow network would.
  Result<std::string> feed(TlsSession& to, std::string& wire, std::string& reply) {
    std::string text;
    const std::string bytes = std::exchange(wire, {});
    for (std::size_t at = 0; at <= bytes.size(); at += 7) {
      const auto size = to.decrypt(std::string_view(bytes).substr(at, 7), plain, reply);
      if (!size) return size.error();
      text.append(plain.data(), *size);
    }
    return text;
  }

  void SetUp() override {
    for (int round = 0; round < 2; ++round) {
      ASSERT_TRUE(succeeded(feed(client, to_client, to_server)));
      ASSERT_TRUE(succeeded(feed(server, to_server, to_client)));
    }
  }

  KeyPair client_key = *KeyPair::generate();
  KeyPair server_key = *KeyPair::generate();
  TlsSession client{*TlsContext::create(client_key), true};
  TlsSession server{*TlsContext::create(server_key), false};
  std::string to_client;
  std::string to_server;
  std::vector<char> plain = std::vector<char>(7 + TlsSession::slack);
};

TEST_F(Tls, BothSidesLearnTheOthersKeyAndShareAnExporter) {
  EXPECT_TRUE(client.established() && server.established());
  EXPECT_EQ(client.peer_key(), server_key.public_key());
  EXPECT_EQ(server.peer_key(), client_key.public_key());
  EXPECT_EQ(client.exporter(), server.exporter());
}

TEST_F(Tls, HidesTheTextAndNoticesTampering) {
  const std::string text(50'000, 's');
  ASSERT_TRUE(succeeded(client.encrypt(text, to_server)));
  EXPECT_EQ(to_server.find("ssssssss"), std::string::npos);
  EXPECT_EQ(*feed(server, to_server, to_client), text);
  ASSERT_TRUE(succeeded(client.encrypt(text, to_server)));
  ++to_server[100];
  EXPECT_TRUE(failed_with(feed(server, to_server, to_client), ErrorCode::Unreachable, "TLS failed"));
}

TEST_F(Tls, ChangesItsKeyBeforeThatIsWornOut) {
  TlsSession eager(*TlsContext::create(client_key), true, 4);
  TlsSession other(*TlsContext::create(server_key), false);
  for (int round = 0; round < 2; ++round) {
    ASSERT_TRUE(succeeded(feed(eager, to_client, to_server)));
    ASSERT_TRUE(succeeded(feed(other, to_server, to_client)));
  }
  // A record takes 22 bytes more than its text, and a KeyUpdate is a text of five.
  std::vector<std::size_t> sizes;
  for (int i = 0; i < 9; ++i) {
    ASSERT_TRUE(succeeded(eager.encrypt("text", to_server)));
    sizes.push_back(to_server.size());
    EXPECT_EQ(*feed(other, to_server, to_client), "text");
  }
  EXPECT_EQ(sizes, (std::vector<std::size_t>{26, 26, 26, 26, 53, 26, 26, 26, 53}));
}

TEST_F(Tls, InsideAChannelARelayCanNeitherReadNorForge) {
  TlsCryptography alice(*TlsContext::create(client_key));
  TlsCryptography bob(*TlsContext::create(server_key));
  const auto opener = alice.start_session(true);
  const auto other = bob.start_session(false);
  for (int round = 0; round < 2; ++round) {
    ASSERT_TRUE(succeeded(opener->decrypt(std::exchange(to_client, {}), to_server)));
    ASSERT_TRUE(succeeded(other->decrypt(std::exchange(to_server, {}), to_client)));
  }
  EXPECT_EQ(opener->peer_key(), server_key.public_key());
  EXPECT_EQ(other->peer_key(), client_key.public_key());
  ASSERT_TRUE(succeeded(opener->encrypt("a secret", to_server)));
  EXPECT_EQ(to_server.find("secret"), std::string::npos);
  EXPECT_EQ(*other->decrypt(to_server, to_client), "a secret");
  EXPECT_FALSE(other->decrypt(to_server, to_client)) << "replayed";

  const std::string key = alice.new_key();
  std::string chunk = alice.seal(key, 7, "a secret");
  EXPECT_EQ(chunk.find("secret"), std::string::npos);
  EXPECT_EQ(bob.unseal(key, 7, chunk), "a secret");
  EXPECT_FALSE(bob.unseal(key, 8, chunk));
  EXPECT_FALSE(bob.unseal(bob.new_key(), 7, chunk));
  EXPECT_FALSE(bob.unseal(key, 7, "short"));
  ++chunk[0];
  EXPECT_FALSE(bob.unseal(key, 7, chunk));
}

Result<void> read_frames(const std::string& bytes) {
  return FrameReader(100).feed(bytes, [](std::string_view, const Payload&) { return true; });
}

TEST(Framing, RefusesWhatIsTooLargeBeforeItHasArrived) {
  EXPECT_TRUE(failed_with(read_frames("\0\0\0\x65"s), ErrorCode::Failed, "too large"));
  const std::string piece = "\x40\0\0\x3c"s + std::string(60, 'x');
  EXPECT_TRUE(succeeded(read_frames(piece)));
  EXPECT_TRUE(failed_with(read_frames(piece + piece), ErrorCode::Failed, "too large"));
}

TEST(Framing, RefusesMalformedRecords) {
  EXPECT_TRUE(failed_with(read_frames("\0\0\0\0"s), ErrorCode::Failed, "header"));
  EXPECT_TRUE(failed_with(read_frames("\0\0\0\4\xff\xff\xff\xff"s), ErrorCode::Failed, "header"));
  EXPECT_TRUE(failed_with(read_frames("\xc0\0\0\0"s), ErrorCode::Failed, "type"));
}

TEST(Framing, ATinyFrameThatCameInPiecesKeepsLittleMemory) {
  const auto allocated = [] { return mallinfo2().uordblks + mallinfo2().hblkhd; };
  const std::string pieces = "\x40\0\0\4\0\0\0\0\x80\0\0\1x"s;
  FrameReader reader(100);
  std::vector<Payload> kept;
  const std::size_t before = allocated();
  for (int i = 0; i < 100; ++i) {
    ASSERT_TRUE(succeeded(reader.feed(pieces, [&](std::string_view, const Payload& payload) {
      kept.push_back(payload.owned());
      return true;
    })));
  }
  EXPECT_EQ(kept.back().view(), "x");
  EXPECT_LT(allocated(), before + 100 * std::size_t{1024});
}

std::vector<std::string> headers_in(std::string_view stream) {
  std::vector<std::string> headers;
  EXPECT_TRUE(succeeded(FrameReader(limits::frame).feed(stream, [&](std::string_view header, const Payload&) {
    headers.emplace_back(header);
    return true;
  })));
  return headers;
}

TEST(Framing, UpkeepOvertakesAMessageThatHasBegunToLeaveAndEachLaneIsBounded) {
  SendQueue queue(true);
  const Payload large(std::string(std::size_t{1} << 20U, 'x'));
  int taken = 0;
  while (taken < 100 && queue.push(Lane::Data, "data", large)) ++taken;
  EXPECT_EQ(taken, 15);
  std::string stream;
  queue.take(stream, 1);
  EXPECT_EQ(stream.size(), 16'384U);
  EXPECT_TRUE(queue.push(Lane::Control, "upkeep", {}));
  queue.take(stream, 2 * large.size());
  EXPECT_EQ(headers_in(stream), (std::vector<std::string>{"upkeep", "data"}));
}

TEST(Framing, ALargeFrameWaitsForThePiecesOfTheBackground) {
  SendQueue queue(true);
  std::string stream;
  const Payload large(std::string(100'000, 'x'));
  ASSERT_TRUE(queue.push(Lane::Background, "copy", large));
  queue.take(stream, 1);
  ASSERT_TRUE(queue.push(Lane::Data, "large", large));
  ASSERT_TRUE(queue.push(Lane::Data, "small", {}));
  queue.take(stream, stream.max_size());
  EXPECT_EQ(headers_in(stream), (std::vector<std::string>{"copy", "large", "small"}));
}

TEST(Framing, DataOvertakesTheBackgroundButDoesNotStarveIt) {
  SendQueue queue(true);
  std::string stream;
  ASSERT_TRUE(queue.push(Lane::Background, "copy", Payload(std::string(limits::mib, 'x'))));
  queue.take(stream, 1);
  for (int i = 0; i < 100; ++i)
    ASSERT_TRUE(queue.push(Lane::Data, "data", Payload(std::string(10'000, 'x'))));
  queue.take(stream, stream.max_size());
  std::vector<std::string> expected(101, "data");
  expected[52] = "copy";
  EXPECT_EQ(headers_in(stream), expected);
}

TEST(Framing, DataAndTheBackgroundShareOneBound) {
  SendQueue queue(true);
  const Payload half(std::string(limits::link_queue / 2, 'x'));
  EXPECT_TRUE(queue.push(Lane::Background, "copy", half));
  EXPECT_FALSE(queue.push(Lane::Data, "data", half));
}

}  // namespace
}  // namespace chordd::test
