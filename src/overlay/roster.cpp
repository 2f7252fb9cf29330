#include "overlay/roster.hpp"

#include <algorithm>

#include "core/digest.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {

using Entry = wire::RosterEntry;

constexpr const char* stored_network = "roster network";
constexpr const char* stored_root = "roster root";
constexpr const char* stored_count = "roster entries";
constexpr const char* stored_own_grant = "roster own grant";
constexpr const char* stored_choice = "roster network chosen";
/// Several administrators may each sign up to their own limit. One that goes beyond these is not honest.
constexpr std::size_t max_entries_for_grant = 32'768;
constexpr std::size_t max_entries = 65'536;

std::string stored_entry(std::uint64_t number) {
  return fmt::format("roster entry {}", number);
}

std::string signed_text(const Entry& entry) {
  return entry.type() == Entry::REVOCATION ? "chord revocation" + entry.key() : "chord enforcement";
}

/// By what it says, so that another spelling of a proof is no new entry.
std::uint64_t id_of(const Entry& entry) {
  return leading_bits(sha256(fmt::format("{} {} {} {}", static_cast<int>(entry.type()), to_hex(entry.key()),
                                         entry.name(), entry.rights())));
}

bool settings_allow(const Settings& settings, const std::string& network) {
  return settings.authority.empty() || settings.authority == network;
}

}  // namespace

Result<Entry> make_grant(const Authority& authority, const Grant& grant) {
  const auto certificate = authority.certify(grant);
  if (!certificate) return certificate.error();
  Entry entry;
  entry.set_key(grant.key.bytes);
  entry.set_name(grant.name.text());
  entry.set_rights(grant.rights);
  entry.set_proof(*certificate);
  return entry;
}

Entry make_revocation(const Authority& authority, const PublicKey& key) {
  Entry entry;
  entry.set_type(Entry::REVOCATION);
  entry.set_key(key.bytes);
  entry.set_proof(authority.sign(signed_text(entry)));
  return entry;
}

Entry make_enforcement(const Authority& authority) {
  Entry entry;
  entry.set_type(Entry::ENFORCEMENT);
  entry.set_proof(authority.sign(signed_text(entry)));
  return entry;
}

Roster::Roster(Environment& env)
    : env_(env), announce_timer_(env.clock, [this] { grown(std::exchange(unannounced_, {})); }) {
  env.transport.gate = this;
  const std::string root = env.storage.load(stored_root);
  const auto key = root.empty() ? std::nullopt : env.cryptography.key_of_root(root);
  if (!key || !settings_allow(env.settings, key->fingerprint())) return;
  root_ = root;
  root_key_ = *key;
  network_ = key->fingerprint();
  // They were verified when they came, which for thousands would take seconds.
  const std::uint64_t count = parse_unsigned(env.storage.load(stored_count)).value_or(0);
  for (Entry entry; stored_ < count; ++stored_) {
    const std::string bytes = env.storage.load(stored_entry(stored_));
    if (bytes.empty()) break;
    if (parse(entry, bytes)) take_in(entry);
  }
}

void Roster::plant(StateStore& storage, const std::string& network, const std::string& root,
                   const Entry& grant) {
  const std::uint64_t count =
      storage.load(stored_network) == network ? parse_unsigned(storage.load(stored_count)).value_or(0) : 0;
  storage.save(stored_entry(count), grant.SerializeAsString());
  storage.save(stored_count, std::to_string(count + 1));
  storage.save(stored_root, root);
  storage.save(stored_network, network);
  storage.save(stored_choice, network);
  storage.save(stored_own_grant, grant.SerializeAsString());
}

std::optional<Grant> Roster::stored_grant(const StateStore& storage, const Settings& settings,
                                          const PublicKey& key) {
  Entry grant;
  if (!parse(grant, storage.load(stored_own_grant)) || grant.key() != key.bytes) return std::nullopt;
  const auto name = Name::parse(grant.name());
  if (!name || !settings_allow(settings, storage.load(stored_network))) return std::nullopt;
  return Grant{key, *name, grant.rights()};
}

bool Roster::is_chosen() const {
  return !root_.empty() &&
         (env_.settings.authority == network_ || env_.storage.load(stored_choice) == network_);
}

bool Roster::adopt(const std::string& root, Source source) {
  if (!root_.empty() && root == root_ && source == Source::Operator)
    env_.storage.save(stored_choice, network_);
  if (!root_.empty()) return root == root_;
  // Or any stranger could shut an open network down.
  if (source == Source::Peer && env_.settings.open && env_.settings.authority.empty()) return false;
  const auto key = env_.cryptography.key_of_root(root);
  if (!key || !settings_allow(env_.settings, key->fingerprint())) return false;
  root_ = root;
  root_key_ = *key;
  network_ = key->fingerprint();
  env_.storage.save(stored_count, "0");
  env_.storage.save(stored_own_grant, {});
  if (source == Source::Operator) env_.storage.save(stored_choice, network_);
  env_.storage.save(stored_root, root);
  env_.storage.save(stored_network, network_);
  env_.log.info("the network's members are from now on named by the authority {}", network_);
  return true;
}

bool Roster::is_genuine(const Entry& entry) const {
  if (root_.empty()) return false;
  if (entry.type() == Entry::GRANT) {
    const auto grant = env_.cryptography.verify_grant(root_, entry.proof());
    return grant && grant->key.bytes == entry.key() && grant->name.text() == entry.name() &&
           grant->rights == entry.rights();
  }
  const bool well_formed = entry.type() == Entry::REVOCATION
                               ? entry.key().size() == PublicKey::size
                               : entry.type() == Entry::ENFORCEMENT && entry.key().empty();
  return well_formed && entry.name().empty() && entry.rights().empty() &&
         env_.identity.verify(root_key_, signed_text(entry), entry.proof());
}

Roster::Merged Roster::merge(const Entry& entry) {
  if (entries_.contains(id_of(entry))) return Merged::Known;
  if (entries_.size() >= (entry.type() == Entry::GRANT ? max_entries_for_grant : max_entries)) {
    ++env_.counters.entries_refused;
    return Merged::NoRoom;
  }
  if (!is_genuine(entry)) return Merged::Forged;
  // Without any fields that are unknown, and so unsigned.
  Entry& plain = unannounced_.emplace_back();
  plain.set_type(entry.type());
  plain.set_key(entry.key());
  plain.set_name(entry.name());
  plain.set_rights(entry.rights());
  plain.set_proof(entry.proof());
  take_in(plain);
  if (plain.type() != Entry::GRANT) env_.storage.save(StateStore::shuts_peers_out, "yes");
  env_.storage.save(stored_entry(stored_), plain.SerializeAsString());
  env_.storage.save(stored_count, std::to_string(++stored_));
  announce_timer_.soon();
  return Merged::New;
}

void Roster::take_in(const Entry& entry) {
  if (!entries_.try_emplace(id_of(entry), entry).second) return;
  digest_ += id_of(entry);
  const PublicKey key{entry.key()};
  if (entry.type() == Entry::ENFORCEMENT) enforced_ = true;
  if (entry.type() == Entry::REVOCATION) revoked_.insert(key.peer_id());
  if (entry.type() != Entry::GRANT) return;
  names_.emplace(key.peer_id(), lower_ascii(entry.name()));
  holders_.emplace(lower_ascii(entry.name()), key);
  if (!entry.rights().empty()) {
    const auto rights = read_rights(entry.rights());
    rights_.emplace(key.peer_id(), rights ? *rights : std::vector<Right>());
  }
  if (key != env_.identity.public_key() || !own_grant_.empty()) return;
  own_grant_ = entry.SerializeAsString();
  env_.storage.save(stored_own_grant, own_grant_);
}

Gate::Verdict Roster::judge(const PublicKey& key, std::string_view grant, bool has_network_key) {
  if (!root_.empty()) {
    const PeerId peer = key.peer_id();
    if (is_revoked(peer)) return Verdict::Revoked;
    if (Entry entry; !is_granted(peer) && parse(entry, grant) && entry.key() == key.bytes) merge(entry);
    const auto [first, last] = names_.equal_range(peer);
    const auto has_this_key = [&](const auto& granted) {
      const auto [begin, end] = holders_.equal_range(granted.second);
      return std::any_of(begin, end, [&](const auto& holder) { return holder.second == key; });
    };
    if (!is_revoked(peer) && std::any_of(first, last, has_this_key)) return Verdict::Admitted;
    if (enforced_) return Verdict::GrantRequired;
  }
  return has_network_key ? Verdict::Admitted : Verdict::NetworkKeyRequired;
}

std::string Roster::revocation_of(const PublicKey& key) const {
  Entry wanted;
  wanted.set_type(Entry::REVOCATION);
  wanted.set_key(key.bytes);
  const auto found = entries_.find(id_of(wanted));
  return found == entries_.end() ? std::string() : found->second.SerializeAsString();
}

void Roster::hear_revocation(std::string_view revocation) {
  if (Entry entry; parse(entry, revocation) && entry.type() == Entry::REVOCATION) merge(entry);
}

std::vector<PublicKey> Roster::holders_of(const Name& name) const {
  std::vector<PublicKey> keys;
  for (auto [each, end] = holders_.equal_range(name.folded()); each != end; ++each) {
    if (!is_revoked(each->second.peer_id()) && std::ranges::count(keys, each->second) == 0)
      keys.push_back(each->second);
  }
  return keys;
}

Result<void> Roster::check_name(PeerId peer, const Name& name) const {
  if (root_.empty()) return {};
  if (is_revoked(peer)) return Error{ErrorCode::NameTaken, "this key is revoked"};
  const std::string folded = name.folded();
  const std::string id = fmt::format("{:016x}", raw(peer));
  if (folded == "id." + id || (looks_like_fingerprint(folded) && folded.starts_with(id))) return {};
  for (auto [each, end] = holders_.equal_range(folded); each != end; ++each) {
    const PeerId holder = each->second.peer_id();
    if (holder != peer && !is_revoked(holder))
      return make_error(ErrorCode::NameTaken, "the name {} belongs to the member with the key {}",
                        quote(name.text()), each->second.fingerprint());
  }
  const auto [first, last] = names_.equal_range(peer);
  if (first == last || std::any_of(first, last, [&](const auto& each) { return each.second == folded; }))
    return {};
  return make_error(ErrorCode::NameTaken, "this member has been given the name {}, and can have no other",
                    quote(first->second));
}

PeerId Roster::limited_member_named(std::string_view name) const {
  if (!has_limited_members()) return PeerId::None;
  for (auto [each, end] = holders_.equal_range(lower_ascii(name)); each != end; ++each) {
    const PeerId peer = each->second.peer_id();
    if (is_limited(peer) && !is_revoked(peer)) return peer;
  }
  return PeerId::None;
}

Result<void> Roster::check_right(PeerId peer, const Right& needed) const {
  for (auto [each, end] = rights_.equal_range(peer); each != end; ++each) {
    if (std::ranges::none_of(each->second, [&](const Right& given) { return given.covers(needed); }))
      return make_error(ErrorCode::Refused, "{} is a limited member, and lacks the right {}",
                        quote(name_of(peer)), quote(needed.text()));
  }
  return {};
}

Result<void> Roster::check_full(PeerId peer) const {
  if (!is_limited(peer)) return {};
  return make_error(ErrorCode::Refused, "{} is a limited member, and only a full one may do that",
                    quote(name_of(peer)));
}

bool Roster::has_any_topic(PeerId peer, Access access) const {
  const auto [first, last] = rights_.equal_range(peer);
  return std::all_of(first, last, [&](const auto& each) {
    return std::ranges::any_of(each.second, [&](const Right& given) {
      return given.kind == Right::Kind::Topic && given.access == access;
    });
  });
}

Result<void> Roster::check_sending(PeerId from, PeerId to) const {
  const auto check = [this](PeerId peer, Access access, PeerId other) -> Result<void> {
    if (!is_limited(peer) || peer == other) return {};
    if (is_granted(other)) return check_right(peer, {access, Right::Kind::Peer, name_of(other)});
    return make_error(ErrorCode::Refused, "{} is a limited member, and talks only to members by their names",
                      quote(name_of(peer)));
  };
  const auto may_send = check(from, Access::Write, to);
  return may_send ? check(to, Access::Read, from) : may_send;
}

}  // namespace chordd
