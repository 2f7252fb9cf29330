#include "services/members/administration.hpp"

#include <algorithm>

#include "core/gather.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_roster_entries = 16'384;
constexpr Duration longest_invitation = 365 * 24h;
constexpr std::size_t names_in_error = 8;
/// They outlast the connections of the strangers that have asked.
constexpr std::size_t max_redemptions = 64;

Error would_lock_out(std::vector<std::string> names) {
  std::ranges::sort(names);
  std::string list;
  for (std::size_t i = 0; i < std::min(names.size(), names_in_error); ++i)
    list += (i == 0 ? "" : ", ") + quote(names[i]);
  if (names.size() > names_in_error) list += fmt::format(" and {} more", names.size() - names_in_error);
  return make_error(ErrorCode::Refused,
                    "that would lock out {}; upgrade any of release 0.1 and run 'chordctl members init' "
                    "again, or use --force",
                    list);
}

}  // namespace

Administration::Administration(Overlay& overlay, Resolver& resolver, MemberQuery& member_query,
                               SuperPeerList& super_peers)
    : overlay_(overlay),
      roster_(overlay.roster),
      resolver_(resolver),
      member_query_(member_query),
      super_peers_(super_peers),
      invitations_(overlay) {
  roster_.redeem = std::bind_front(&Administration::pass_on, this);
  overlay.rpc.serve(this, &Administration::on_redeem);
}

Result<void> Administration::take_authority(std::string_view secret) {
  auto authority = overlay_.env.cryptography.open_authority(secret);
  if (!authority) return authority.error();
  if (!roster_.adopt((*authority)->root(), Roster::Source::Operator))
    return Error{ErrorCode::Refused,
                 "this peer obeys another authority, or the setting authority forbids this one"};
  authority_ = std::move(*authority);
  return {};
}

Result<void> Administration::check_authority() const {
  if (authority_) return {};
  if (roster_.root().empty())
    return Error{ErrorCode::Refused,
                 "this network has no authority; run 'chordctl members init' on one host"};
  return Error{ErrorCode::Refused,
               "this host does not have the network's authority.key; run that on one that does"};
}

Result<void> Administration::check_room(std::size_t more) const {
  if (roster_.entries().size() + more <= max_roster_entries) return {};
  return make_error(ErrorCode::Overloaded, "the network has its limit of {} grants and revocations",
                    max_roster_entries);
}

void Administration::find_live_peers(bool all_needed, Duration timeout, Callback<std::vector<Binding>> done) {
  const TimePoint deadline = overlay_.env.now() + timeout;
  member_query_.take(timeout, [this, all_needed, deadline,
                               done = std::move(done)](const Result<std::vector<chord::Member>>& live) {
    if (!live) return done(live.error());
    const auto add = [all_needed](Result<std::vector<Binding>>& all, const Result<Binding>& binding) {
      if (all && binding) all->push_back(*binding);
      if (!binding && (all_needed || binding.error().code != ErrorCode::UnknownName)) all = binding.error();
    };
    const auto on_binding =
        gather_answers(live->size() + 1, Result<std::vector<Binding>>(std::vector<Binding>()), add, done);
    for (const chord::Member& each : *live) {
      const auto name = Name::parse(each.peer.name);
      if (name) {
        resolver_.resolve({*name}, deadline - overlay_.env.now(), on_binding);
      } else {
        on_binding(Result<Binding>(Error{ErrorCode::UnknownName, "a peer has no valid name"}));
      }
    }
    resolver_.resolve({overlay_.self.contact().name}, deadline - overlay_.env.now(), on_binding);
  });
}

void Administration::init(Duration timeout, Callback<void> done) {
  if (!authority_ && !roster_.root().empty())
    return overlay_.deferred.call(
        std::move(done),
        make_error(ErrorCode::Refused, "this network has the authority {} already, on another host",
                   roster_.network()));
  if (!authority_ && !overlay_.env.settings.authority.empty())
    return overlay_.deferred.call(std::move(done),
                                  Error{ErrorCode::Refused, "the setting authority forbids a new one here"});
  find_live_peers(false, timeout, [this, done = std::move(done)](const Result<std::vector<Binding>>& live) {
    done(live ? grant_all(*live) : live.error());
  });
}

Result<void> Administration::grant_all(const std::vector<Binding>& live) {
  if (!authority_) {
    if (!roster_.root().empty()) return check_authority();
    const auto secret = overlay_.env.cryptography.new_authority();
    if (!secret) return secret.error();
    if (auto kept = keep_secret ? keep_secret(*secret) : Result<void>(); !kept) return kept;
    if (auto taken = take_authority(*secret); !taken) return taken;
  }
  for (const Binding& each : live) {
    const PeerId peer = each.key.peer_id();
    if (roster_.is_granted(peer) || !roster_.tolerates(peer) || !roster_.check_name(peer, each.name))
      continue;
    if (auto room = check_room(1); !room) return room;
    const auto grant = make_grant(*authority_, {each.key, each.name});
    if (!grant) return grant.error();
    roster_.merge(*grant);
  }
  return {};
}

void Administration::enforce(bool force, Duration timeout, Callback<void> done) {
  if (const auto able = check_authority(); !able) return overlay_.deferred.call(std::move(done), able);
  if (!roster_.is_granted(overlay_.self.id()))
    return overlay_.deferred.call(std::move(done), would_lock_out({overlay_.self.contact().name.text()}));
  if (force || roster_.enforced()) {
    roster_.merge(make_enforcement(*authority_));
    return overlay_.deferred.call(std::move(done), Result<void>());
  }
  const auto conclude = [this, done](const std::vector<std::string>& unready) {
    if (!unready.empty()) return done(would_lock_out(unready));
    roster_.merge(make_enforcement(*authority_));
    done({});
  };
  find_live_peers(
      true, timeout / 2, [this, timeout, done, conclude](const Result<std::vector<Binding>>& live) {
        if (!live) return done(live.error());
        if (live->empty()) return conclude({});
        const auto add = [this](std::vector<std::string>& unready, const Name& name,
                                const Result<wire::Readiness>& answer) {
          if (!answer || answer->network() != roster_.network() || !answer->has_grant())
            unready.push_back(name.text());
        };
        const auto on_readiness = gather_answers(live->size(), std::vector<std::string>(), add, conclude);
        for (const Binding& each : *live) {
          overlay_.rpc.ask<wire::Readiness>(
              each.location, wire::AskReadiness(), timeout / 2,
              [on_readiness, name = each.name](const auto& answer) { on_readiness(name, answer); });
        }
      });
}

void Administration::invite(const Name& name, const std::vector<std::string>& allowed, Duration life,
                            Duration timeout, Callback<std::string> done) {
  Result<void> able = check_authority();
  if (able) able = check_room(1 + invitations_.list_open().size());
  if (able && (life <= Duration::zero() || life > longest_invitation))
    able = invalid("a token lasts for up to 365 days");
  if (able && looks_like_fingerprint(name.text()))
    able = invalid("a name that is shaped like a fingerprint cannot be given");
  if (able && !roster_.holders_of(name).empty())
    able = make_error(ErrorCode::NameTaken, "{} is a member; revoke it first, or choose another name",
                      quote(name.text()));
  const Result<std::string> rights = spell_rights(allowed);
  if (able && !rights) able = rights.error();
  if (able && !allowed.empty() && !roster_.enforced())
    able = Error{ErrorCode::Refused,
                 "rights hold only once the network admits nobody else; run 'chordctl members enforce'"};
  if (!able) return overlay_.deferred.call(std::move(done), able.error());
  super_peers_.fetch(timeout, [this, name, rights = *rights, life,
                               done = std::move(done)](const Result<std::vector<Contact>>& supers) {
    if (!supers) return done(supers.error());
    // The bootstrap addresses are likeliest to last.
    std::vector<Address> addresses = overlay_.env.settings.join;
    addresses.resize(std::min<std::size_t>(addresses.size(), most_token_addresses / 2));
    for (std::size_t rank = 0; rank < most_token_addresses; ++rank) {
      for (const Contact& each : *supers) {
        if (rank < each.addresses.size() && addresses.size() < most_token_addresses &&
            roster_.is_granted(each.id) && std::ranges::count(addresses, each.addresses[rank]) == 0)
          addresses.push_back(each.addresses[rank]);
      }
    }
    if (addresses.empty())
      return done(Error{ErrorCode::NotConnected, "no member is known that a newcomer could dial"});
    auto token = invitations_.make(*authority_, name, rights, life);
    if (!token) return done(token.error());
    for (const Address& each : addresses) token->add_addresses(each.text());
    done(spell_token(*token));
  });
}

Result<Administration::Revoked> Administration::revoke(const Recipient& who) {
  if (const auto able = check_authority(); !able) return able.error();
  std::vector<PublicKey> keys;
  bool was_revoked = false;
  for (const auto& [id, entry] : roster_.entries()) {
    const PublicKey key{entry.key()};
    const bool named =
        lower_ascii(entry.name()) == who.name.folded() || key.fingerprint() == who.name.folded();
    if (entry.type() != wire::RosterEntry::GRANT || !named ||
        (!who.fingerprint.empty() && who.fingerprint != key.fingerprint()))
      continue;
    if (key == overlay_.env.identity.public_key())
      return Error{ErrorCode::Refused, "that is this host; revoke it from another that has authority.key"};
    was_revoked = was_revoked || roster_.is_revoked(key.peer_id());
    if (!roster_.is_revoked(key.peer_id())) keys.push_back(key);
  }
  Revoked revoked{{}, who.fingerprint.empty() ? invitations_.withdraw(who.name) : 0};
  for (const PublicKey& key : keys) {
    if (roster_.merge(make_revocation(*authority_, key)) == Roster::Merged::New)
      revoked.fingerprints.push_back(key.fingerprint());
  }
  if (keys.empty() && revoked.invitations == 0 && !was_revoked)
    return make_error(ErrorCode::UnknownName, "{} is no member, and has no open invitation from this host",
                      quote(who.name.text() + (who.fingerprint.empty() ? "" : "@" + who.fingerprint)));
  return revoked;
}

void Administration::pass_on(const PublicKey& key, std::string_view request,
                             const std::function<void(std::string)>& answer) {
  wire::Redeem question;
  if (!parse(question, request)) question.Clear();
  question.set_key(key.bytes);
  if (redemptions_ == max_redemptions)
    return overlay_.deferred.add([answer] { answer(wire::Redemption().SerializeAsString()); });
  ++redemptions_;
  const auto finish = [this, answer](const Result<wire::Redemption>& outcome) {
    --redemptions_;
    answer((outcome ? *outcome : wire::Redemption()).SerializeAsString());
  };
  const Duration timeout = overlay_.rpc.upkeep_timeout();
  resolver_.resolve({identity_name(PeerId{question.authority_host()})}, timeout,
                    [=, this](const Result<Binding>& host) {
                      if (!host) return finish(host.error());
                      overlay_.rpc.ask<wire::Redemption>(host->location, question, timeout, finish);
                    });
}

void Administration::on_redeem(const Caller& caller, const wire::Redeem& request) {
  const bool is_addressee = authority_ && PeerId{request.authority_host()} == overlay_.self.id();
  overlay_.rpc.reply(caller, is_addressee ? invitations_.redeem(*authority_, request) : wire::Redemption());
}

}  // namespace chordd
