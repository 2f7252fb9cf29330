#include <gmock/gmock.h>

#include "proto/channel.pb.h"
#include "proto/directory.pb.h"
#include "services/members/frame_rights.hpp"
#include "services/messaging/bundle.hpp"
#include "support/data_fleet.hpp"
#include "support/real_roster.hpp"

namespace chordd::test {
namespace {

TEST(Right, CoversWhatItNamesAndNoMore) {
  const std::vector<std::tuple<const char*, const char*, bool>> cases{
      {"read:topic:a.*", "read:topic:a.b", true},   {"read:topic:a.*", "read:topic:a.*", true},
      {"read:topic:a.*", "read:topic:a.>", false},  {"read:topic:a.*", "read:topic:a.b.c", false},
      {"read:topic:a.>", "read:topic:a.*.>", true}, {"read:topic:a.>", "read:topic:a", false},
      {"read:topic:a.b", "read:topic:a.*", false},  {"read:topic:a", "write:topic:a", false},
      {"read:topic:a@c", "read:topic:a", false},    {"read:topic:a@c", "read:topic:a@c", true},
      {"write:key:a/", "write:key:a/b", true},      {"write:key:a/", "write:key:a", false},
      {"read:key:", "read:key:any", true},          {"read:queue:q", "read:queue:q.dead", false},
      {"read:queue:q", "read:key:q", false},        {"write:peer:Pi", "write:peer:pi", true}};
  for (const auto& [given, needed, expected] : cases)
    EXPECT_EQ(Right::parse(given)->covers(*Right::parse(needed)), expected) << given << " for " << needed;
  for (const char* text : {"", "read", "all:key:a", "read:keys:a", "read:topic:", "read:topic:>.a",
                           "read:topic:a@", "read:peer:a b", "read:key:a\nwrite:key:", "read:key:a*",
                           "write:peer:*", "read:topic:a@*", "read:key:a,write:key:a"})
    EXPECT_TRUE(failed_with(Right::parse(text), ErrorCode::InvalidArgument)) << text;
}

class LimitedGrant : public testing::Test, protected RealRoster {
 protected:
  const PublicKey key = KeyPair::generate()->public_key();
  const wire::RosterEntry grant =
      *make_grant(*authority, {key, *Name::parse("pi"), "read:key:a\nwrite:queue:q"});
};

TEST_F(LimitedGrant, ItsRightsCannotBeChangedOrLeftOut) {
  for (const char* rights : {"", "read:key:"}) {
    wire::RosterEntry changed = grant;
    changed.set_rights(rights);
    EXPECT_EQ(roster.merge(changed), Roster::Merged::Forged);
  }
  EXPECT_EQ(roster.merge(*make_grant(*authority, {key, *Name::parse("pi"), "read:unknown:a"})),
            Roster::Merged::Forged);
  EXPECT_EQ(roster.merge(grant), Roster::Merged::New);
  EXPECT_FALSE(Roster(env).check_right(key.peer_id(), *Right::parse("read:key:b")));
}

TEST_F(LimitedGrant, OnlyTheseKindsPassWithoutARight) {
  roster.merge(grant);
  const auto passing = [&](bool routed, bool sent) {
    std::vector<std::uint32_t> kinds;
    for (std::uint32_t kind = 0; kind < 1000; ++kind) {
      wire::Header header;
      header.set_kind(kind);
      if (routed) header.mutable_route()->set_from_peer_id(7);
      const FrameRights rights(roster, key.peer_id(), header, {});
      if (sent ? rights.check_sent() && rights.check_target(PeerId{7})
               : static_cast<bool>(rights.check_received()))
        kinds.push_back(kind);
    }
    return kinds;
  };
  using testing::ElementsAre;
  EXPECT_THAT(passing(true, true), ElementsAre(1, 3, 4, 71, 81, 82, 112));
  EXPECT_THAT(passing(false, true), ElementsAre(1, 3, 4, 12, 13, 14, 40, 42, 60, 61, 64, 75, 81, 82, 90, 91,
                                                100, 112, 113, 180, 181, 182));
  EXPECT_THAT(passing(true, false), ElementsAre(1, 2, 3, 4, 15, 77, 81, 82, 83, 112, 142, 153, 154, 183));
}

/// The edge peer p4 is a mock: the others know it as a limited member, but it has not heard of that, so none
/// of its own checks holds it back. p5 and p6 are edge peers too, and p0 is its super peer.
class Rogue : public DataFleet {
 protected:
  void limit_to(const std::vector<std::string>& rights) {
    defaults.link_direct = 4;
    grow(4, 4);
    std::string secret;
    Administration& administration = of(machine(0)).members.administration;
    administration.keep_secret = [&](const std::string& made) {
      secret = made;
      return Result<void>();
    };
    ASSERT_TRUE(succeeded(complete<void>([&](const auto& done) { administration.init(10s, done); })));
    world.run_for(1s);
    of(rogue()).overlay.links.screen = [this](PeerId, const wire::Header& header, const Payload&) {
      kinds_received.insert(header.kind());
      return header.kind() != wire::RosterEntries::KIND;
    };
    const auto authority = *of(machine(0)).env.cryptography.open_authority(secret);
    const Grant grant{of(rogue()).env.identity.public_key(), *Name::parse("p4"), *spell_rights(rights)};
    of(machine(0)).overlay.roster.merge(*make_grant(*authority, grant));
    world.run_for(1s);
  }

  Machine& rogue() { return machine(4); }

  template <class Question>
  bool is_refused(const Question& question, RingId id = {}) {
    return failed_with(complete<wire::Reply>([&](const auto& done) {
                         of(rogue()).overlay.rpc.ask<wire::Reply>(id, question, 5s, done);
                       }),
                       ErrorCode::Refused);
  }

  static bool is_refusal(const chord::Receipt& receipt) {
    return receipt.failures.size() == 1 && receipt.failures[0].error.code == ErrorCode::Refused;
  }

  chord::Receipt send_reliably(Machine& from, const std::string& to, const std::string& text) {
    std::string bundle;
    append_to_bundle(bundle, text);
    const auto pending = std::make_shared<std::optional<chord::Receipt>>();
    of(from).channels.outbox.send({to, "c", Payload(bundle), 5s},
                                  [pending](const chord::Receipt& receipt) { *pending = receipt; });
    return await(pending);
  }

  void subscribe(Machine& at, const std::string& pattern, const std::string& group = {}) {
    Subscriptions::Changes changes;
    const auto listener = [this, &at](const Publication& publication) {
      inbox[&at].emplace_back(publication.topic);
      return Acceptance::Taken;
    };
    ASSERT_TRUE(of(at).pubsub.subscriptions.add({chord::default_channel, pattern, true, group}, 1, listener,
                                                changes));
    world.run_for(3s);
  }

  void publish(Machine& from, const std::string& topic, const std::string& reply_to = {}) {
    std::string bundle;
    append_to_bundle(bundle, "text");
    of(from).pubsub.dispatcher.publish({chord::default_channel, topic, bundle, {}, reply_to}, {2, 5s},
                                       [](const auto&) {});
    world.run_for(1s);
  }

  /// Straight to p4, whatever it has subscribed to.
  void push_at_rogue(Machine& from, const std::string& topic) {
    std::string bundle;
    std::string payload;
    append_to_bundle(bundle, "text");
    append_publication(payload, {chord::default_channel, topic, bundle});
    SendRequest request{Destination::topic("p4"), chord::default_channel, Payload(payload), 5s};
    of(from).messaging.outbox.send(request, [](const auto&) {});
    world.run_for(1s);
  }

  /// Nobody dials a limited member.
  void link_directly(Machine& from, Machine& to) {
    const Hold dialled = of(rogue()).overlay.links.hold(
        of(&from == &rogue() ? to : from).overlay.self.contact(), Watch::Loosely);
    for (int i = 0; i < 10; ++i) {
      post(from, to.name(), "steady");
      world.run_for(500ms);
    }
    ASSERT_NE(of(from).overlay.links.linked(to.id()), nullptr);
    inbox.clear();
  }

  std::set<std::uint32_t> kinds_received;
};

TEST_F(Rogue, ReadsAndWritesOnlyItsKeys) {
  limit_to({"read:key:r/", "write:key:w/"});
  for (const char* key : {"r/1", "w/1", "secret"}) ASSERT_TRUE(put(machine(5), key, "old"));
  EXPECT_EQ(value_of(rogue(), "r/1"), "old");
  EXPECT_TRUE(put(rogue(), "w/1", "new"));
  EXPECT_TRUE(failed_with(get(rogue(), "w/1"), ErrorCode::Refused));
  EXPECT_TRUE(failed_with(erase(rogue(), "r/1"), ErrorCode::Refused));

  wire::Write write;
  encode_head({value_key("w/1"), {1, 1}}, *write.add_records());
  const RingId id = position_of(value_key("w/1"));
  EXPECT_FALSE(is_refused(write, id));
  std::vector<wire::Write> wrong(4, write);
  wrong[0].mutable_records(0)->set_key(value_key("secret"));
  wrong[1].mutable_records(0)->set_key(value_key("secret").substr(0, 9) + "w/1");
  wrong[2].set_purpose(wire::Write::HAND_BACK);
  wrong[3].add_records()->set_key(value_key("secret"));
  for (const wire::Write& each : wrong) EXPECT_TRUE(is_refused(each, id));
  write.mutable_records(0)->set_time(latest_time - 1);
  is_refused(write, id);
  EXPECT_EQ(value_of(machine(5), "w/1"), "new");

  wire::Read read;
  read.set_key(value_key("r/1"));
  read.mutable_page()->set_prefix("r");
  EXPECT_TRUE(is_refused(read));
  read.mutable_page()->set_prefix("r/");
  read.mutable_page()->set_from(value_key("guess"));
  EXPECT_TRUE(is_refused(read));
  read.mutable_page()->clear_from();
  read.mutable_page()->set_content(wire::Page::RECORDS);
  EXPECT_TRUE(is_refused(read));
  EXPECT_TRUE(is_refused(wire::Fetch()) && is_refused(wire::Copy()) && is_refused(wire::Prepare()));
}

TEST_F(Rogue, AListingShowsAllItsKeysAndNoOtherName) {
  limit_to({"read:key:1"});
  fill(machine(5), 3000);
  std::size_t listed = 0;
  std::size_t pages = 0;
  for (std::string from; from < all_keys().before; ++pages) {
    wire::Read read;
    read.set_key(keys_of({cursor_position(from), cursor_position(from)}).from + "..");
    read.mutable_page()->set_from(from);
    read.mutable_page()->set_prefix("1");
    const auto page = complete<wire::Records>([&](const auto& done) {
      of(rogue()).overlay.rpc.ask<wire::Records>(cursor_position(from), read, 5s, done);
    });
    ASSERT_TRUE(page && page->page_end().before() > from);
    from = page->page_end().before();
    EXPECT_FALSE(split_value_key(from));
    listed += static_cast<std::size_t>(page->records_size());
  }
  EXPECT_EQ(listed, 1111);
  EXPECT_GT(pages, 4);
}

TEST_F(Rogue, UsesOnlyItsQueues) {
  limit_to({"read:queue:q", "write:queue:out"});
  push(machine(5), {"job"});
  EXPECT_EQ(payloads(take(rogue(), 1)), Texts{"job"});
  EXPECT_TRUE(failed_with(try_take(rogue(), 1, 1min, "out"), ErrorCode::Refused));
  const auto push_to = [&](const char* queue) {
    return complete<chord::Stored>(
        [&](const auto& done) { of(rogue()).store.client.push(queue, {"mine"}, 1, 5s, done); });
  };
  EXPECT_TRUE(push_to("out"));
  EXPECT_TRUE(failed_with(push_to("q"), ErrorCode::Refused));

  const auto about = [](auto question, const char* queue) {
    question.set_queue(queue);
    return question;
  };
  EXPECT_TRUE(is_refused(about(wire::Peek(), "out")) && is_refused(about(wire::Settle(), "out")));
  EXPECT_TRUE(is_refused(about(wire::Submit(), "q")) && is_refused(about(wire::Collect(), "q")));
  EXPECT_TRUE(is_refused(about(wire::Purge(), "out")) && is_refused(about(wire::AskCount(), "other")));
  std::vector<wire::Take> takes(3, about(wire::Take(), "q"));
  takes[0].set_delegated(true);
  takes[1].set_sleeper("p5");
  takes[2].mutable_worker()->set_name("p5");
  for (const wire::Take& each : takes) EXPECT_TRUE(is_refused(each));
  std::vector<wire::Write> writes(2);
  encode_head({job_key("out", {1, 1}), {2, 1}}, *writes[0].add_records());
  encode_head({job_key(results_annex("out", 1), {1, 1}), {1, 1}}, *writes[1].add_records());
  for (const wire::Write& each : writes) EXPECT_TRUE(is_refused(each));
}

TEST_F(Rogue, TalksOnlyToItsPeersByRelayByDirectLinkAndByChannel) {
  limit_to({"write:peer:p5", "read:peer:p6"});
  const auto try_all = [&] {
    inbox.clear();
    EXPECT_TRUE(send(rogue(), "p5", "out"));
    EXPECT_TRUE(send(machine(6), "p4", "in"));
    EXPECT_TRUE(send_reliably(rogue(), "p5", "out"));
    EXPECT_TRUE(send_reliably(machine(6), "p4", "in"));
    EXPECT_TRUE(is_refusal(send(rogue(), "p6", "no")));
    EXPECT_TRUE(is_refusal(send(machine(5), "p4", "no")));
    EXPECT_TRUE(is_refusal(send_reliably(rogue(), "p6", "no")));
    EXPECT_TRUE(is_refusal(send_reliably(machine(5), "p4", "no")));
    EXPECT_FALSE(send_reliably(rogue(), "p7", "no"));
    EXPECT_TRUE(is_refusal(send(rogue(), Destination::multicast({"p5", "p7"}), "some")));
    EXPECT_TRUE(is_refusal(send(rogue(), Destination::key("k"), "no")));
    EXPECT_FALSE(send(rogue(), Destination::all(), "no", 3s));
    EXPECT_EQ(send(machine(6), Destination::all(), "all").reached, 6);
    EXPECT_THAT(receivers_of("no"), testing::IsEmpty());
    EXPECT_THAT(receivers_of("some"), testing::ElementsAre(&machine(5)));
    EXPECT_EQ(inbox[&rogue()], (Texts{"in", "in"}));
  };
  try_all();
  link_directly(rogue(), machine(5));
  link_directly(machine(6), rogue());
  try_all();
  EXPECT_FALSE(kinds_received.contains(wire::Spread::KIND));
}

TEST_F(Rogue, HasOnlyItsTopicsByRelayAndByDirectLink) {
  limit_to({"read:topic:in.*", "write:topic:out", "write:peer:p5"});
  subscribe(rogue(), "in.a");
  subscribe(rogue(), "secret", "group");
  subscribe(machine(6), "secret", "group");
  subscribe(machine(5), "*");
  const auto try_all = [&] {
    inbox.clear();
    for (const char* topic : {"out", "secret"}) publish(rogue(), topic);
    publish(rogue(), "out", "secret");
    EXPECT_EQ(inbox[&machine(5)], Texts{"out"});
    inbox.clear();
    for (int i = 0; i < 8; ++i) publish(machine(5), "secret");
    publish(machine(5), "in.a");
    for (const char* topic : {"secret", "in.a"}) push_at_rogue(machine(5), topic);
    EXPECT_EQ(inbox[&rogue()], (Texts{"in.a", "in.a"}));
    EXPECT_EQ(inbox[&machine(6)], Texts(8, "secret"));
  };
  try_all();
  link_directly(rogue(), machine(5));
  try_all();
  wire::Enrol enrolment;
  enrolment.set_subject(subject_of(1));
  enrolment.set_name("p5");
  EXPECT_TRUE(is_refused(enrolment));
}

TEST_F(Rogue, RepliesOnlyWhereItWasAskedAndHearsNoReplyToAnother) {
  limit_to({"read:topic:service", "write:topic:question"});
  subscribe(rogue(), "service");
  subscribe(rogue(), "_INBOX.p5.*");
  subscribe(machine(5), "_INBOX.p5.*");
  subscribe(machine(6), "question");
  publish(machine(5), "service", "_INBOX.p5.1");
  publish(machine(5), "question", "_INBOX.p5.2");
  publish(rogue(), "question", "_INBOX.p5.2");
  for (const char* inbox_topic : {"_INBOX.p5.1", "_INBOX.p5.2"}) publish(rogue(), inbox_topic);
  EXPECT_EQ(std::exchange(inbox, {})[&machine(5)], Texts{"_INBOX.p5.1"});
  publish(machine(6), "_INBOX.p5.2");
  EXPECT_EQ(inbox[&machine(5)], Texts{"_INBOX.p5.2"});
  EXPECT_THAT(inbox[&rogue()], testing::IsEmpty());
}

TEST_F(Rogue, CannotPassForAnotherSenderByItsChoiceOfARun) {
  PeerNumberMap<int> senders(2);
  const PeerNumber honest{PeerId{1}, 5};
  const PeerNumber colliding{PeerId{1 ^ mix(5) ^ mix(6)}, 6};
  ASSERT_EQ(HashOfPeerNumber()(honest), HashOfPeerNumber()(colliding));
  senders.obtain(honest) = 1;
  EXPECT_EQ(senders.find(colliding), nullptr);
}

TEST_F(Rogue, CannotAnswerForAnotherOrBeASuperPeer) {
  limit_to({"write:peer:p5"});
  const Location asker = *of(machine(5)).overlay.self.location();
  ASSERT_TRUE(send(machine(5), "p6", "warm"));
  machine(6).freeze();
  const Pending pending = post(machine(5), "p6", "unheard", 2s);
  wire::Receipts receipts;
  receipts.set_run(of(machine(5)).overlay.self.run());
  receipts.add_ids(2);
  receipts.add_fates(wire::FATE_DELIVERED);
  of(rogue()).overlay.router.send(asker, receipts);
  EXPECT_FALSE(await(pending));
  machine(6).thaw();

  of(rogue()).overlay.self.set_addresses(of(machine(1)).overlay.self.contact().addresses);
  of(rogue()).overlay.self.set_ring_role(RingRole::Entering);
  world.run_for(100ms);
  EXPECT_FALSE(of(machine(0)).overlay.links.is_super(rogue().id()));
}

}  // namespace
}  // namespace chordd::test
