#include "sim/store_judge.hpp"

#include <algorithm>

#include "core/text.hpp"
#include "peer/peer.hpp"

namespace chordd::sim {
namespace {

/// Writes on two sides of a partition are ordered by clocks that drift, so nearer ones than this may swap.
constexpr Duration clock_slack = 5s;
constexpr Duration copies_poll = 100ms;
constexpr double listing_share = 0.05;

std::string key_of(std::size_t key) {
  return fmt::format("key{}", key);
}

const Record* record_on(const Machine& machine, const std::string& key) {
  const auto found = machine.records.records.find(key);
  return found == machine.records.records.end() ? nullptr : &found->second;
}

Version version_on(const Machine& machine, const std::string& key) {
  const Record* record = record_on(machine, key);
  return record != nullptr ? record->version : Version();
}

/// A value is its write's serial, and then blanks.
std::optional<std::size_t> serial_in(std::string_view value) {
  return parse_unsigned(value.substr(0, value.find(' ')));
}

}  // namespace

StoreJudge::StoreJudge(World& world, Judge& judge, DataReferee& referee, std::uint64_t seed, std::size_t keys)
    : world_(world),
      judge_(judge),
      referee_(referee),
      random_(seed),
      by_key_(keys),
      copy_lost_(keys, Duration::min()) {}

void StoreJudge::write(Machine& from, std::size_t value_bytes) {
  std::size_t key = random_.below(by_key_.size());
  if (key % 2 == 1 && !by_key_[key].empty()) --key;
  const bool erases = key % 2 == 0 && random_.chance(0.25);
  const std::size_t serial = referee_.open(writes);
  writes_.push_back({key, erases});
  by_key_[key].push_back(serial);
  const auto done = [this, serial, party = Party(from)](const auto& stored) {
    on_written(serial, party, stored);
  };
  StoreClient& store = from.peer().store.client;
  if (erases) return store.erase(key_of(key), judge_.deadline(), done);
  store.put(key_of(key), fmt::format("{:<{}}", serial, value_bytes), {}, judge_.deadline(), done);
}

void StoreJudge::on_written(std::size_t serial, const Party& from, const Result<chord::Stored>& stored) {
  referee_.close(writes[serial], write_answers, from, "store: a write",
                 stored ? std::nullopt : std::optional(stored.error()), stored.provisional());
  if (!stored) return;
  Write& write = writes_[serial];
  write.acknowledged = world_.now();
  write.provisional = stored.provisional();
  // Its own record if a disk still has that, and else the one that has replaced it.
  const std::string key = value_key(key_of(write.key));
  Version latest;
  for (const Machine& each : world_.machines()) {
    const Record* record = record_on(each, key);
    if (record == nullptr) continue;
    latest = std::max(latest, record->version);
    if (!write.erases && serial_in(record->value.view()) == serial) write.version = {record->version.time};
  }
  const bool seen = write.version != Version();
  if (!seen) write.version = {latest.time};
  const auto holds = [&](const Machine& each) { return version_on(each, key) >= write.version; };
  // The answer may have been on its way for so long that disks were lost meanwhile.
  const bool disks_lost = last_loss_ >= writes[serial].start;
  if (const auto found = std::ranges::count_if(world_.machines(), holds);
      found < std::min(stored->copies, 2U) && seen && !disks_lost) {
    judge_.violate(fmt::format("store: write {} is acknowledged, but on {} disks", serial, found));
  }
  const auto keeps = [&](const Machine& each) { return has_disk(each) && holds(each); };
  write.lost = disks_lost && (!seen || std::ranges::none_of(world_.machines(), keeps));
}

void StoreJudge::read(Machine& from) {
  if (random_.chance(listing_share)) return list(Party(from), referee_.open(reads), {}, {}, false);
  get(from, random_.below(by_key_.size()), false);
}

void StoreJudge::list(const Party& from, std::size_t serial, const std::string& cursor,
                      std::set<std::string> found, bool provisional) {
  const auto done = [=, this](const Result<StoreWalk::Page>& page) mutable {
    if (!page)
      return referee_.close(reads[serial], read_answers, from, "store: a listing", page.error(), false);
    for (const auto& each : page->entries.entries()) found.insert(each.key());
    provisional = provisional || page.provisional();
    if (!page->cursor.empty()) return list(from, serial, page->cursor, std::move(found), provisional);
    referee_.close(reads[serial], read_answers, from, "store: a listing", {}, provisional);
    for (std::size_t key = 0; key < by_key_.size() && !provisional; ++key) {
      const auto shown = [&](std::size_t each) {
        return !writes_[each].erases && may_stand(key, each, reads[serial].start, false);
      };
      const bool listed = found.contains(key_of(key));
      if (listed ? std::ranges::any_of(by_key_[key], shown) : may_stand(key, {}, reads[serial].start, false))
        continue;
      judge_.violate(fmt::format("store: a listing {} {}, which an acknowledged write has replaced",
                                 listed ? "has" : "lacks", key_of(key)));
    }
  };
  from.machine->peer().store.walk.page({cursor}, judge_.deadline(), done);
}

void StoreJudge::read_all() {
  const std::vector<Machine*> active = world_.active();
  for (std::size_t key = 0; key < by_key_.size() && !writes.empty() && !active.empty(); ++key)
    get(*random_.pick(active), key, true);
}

void StoreJudge::get(Machine& from, std::size_t key, bool merged) {
  const std::size_t serial = referee_.open(reads);
  const auto done = [=, this, party = Party(from)](const Result<std::string>& value) {
    const bool answered = value || value.error().code == ErrorCode::NotFound;
    referee_.close(reads[serial], read_answers, party, "store: a read",
                   answered ? std::nullopt : std::optional(value.error()), value.provisional());
    if (!answered) return;
    const Finding finding = value ? serial_in(*value) : std::nullopt;
    if (value && (!finding || *finding >= writes_.size() || writes_[*finding].key != key))
      return judge_.violate(fmt::format("store: {} has a value that nobody wrote", key_of(key)));
    if (value.provisional() || may_stand(key, finding, reads[serial].start, merged)) return;
    judge_.violate(fmt::format("store: {} is {} at {}, which an acknowledged write has replaced", key_of(key),
                               finding ? std::to_string(*finding) : "missing", party.machine->name()));
  };
  from.peer().store.client.get(key_of(key), judge_.deadline(), done);
}

bool StoreJudge::may_stand(std::size_t key, Finding finding, Duration asked, bool merged) const {
  // Whatever had been acknowledged by then is replaced.
  Duration replaced_until = Duration::min();
  for (const std::size_t serial : by_key_[key]) {
    const Write& write = writes_[serial];
    const bool excused = write.lost && (write.provisional || referee_.forgotten());
    if (write.acknowledged >= asked || excused || (write.provisional && !merged)) continue;
    replaced_until = std::max(replaced_until, writes[serial].start - (write.provisional ? clock_slack : 0s));
  }
  const auto stands = [&](std::size_t serial) {
    const Write& write = writes_[serial];
    return write.acknowledged >= replaced_until ||
           (write.provisional && write.acknowledged + clock_slack >= replaced_until);
  };
  if (finding) return stands(*finding);
  return replaced_until == Duration::min() || std::ranges::any_of(by_key_[key], [&](std::size_t each) {
           return writes_[each].erases && stands(each);
         });
}

Version StoreJudge::latest_kept(std::size_t key, const Machine* except) const {
  const std::string record_key = value_key(key_of(key));
  Version kept;
  for (const Machine& each : world_.machines()) {
    if (&each != except && has_disk(each)) kept = std::max(kept, version_on(each, record_key));
  }
  return kept;
}

bool StoreJudge::lose_beyond(std::size_t key, Version kept, bool for_good) {
  bool lost = false;
  for (const std::size_t serial : by_key_[key]) {
    Write& write = writes_[serial];
    if (write.acknowledged == Duration::max() || write.lost || write.version <= kept) continue;
    lost = true;
    write.lost = for_good;
  }
  if (lost && for_good) ++lost_;
  return lost;
}

void StoreJudge::on_parting(const Machine& machine) {
  const bool orderly = machine.started() && referee_.left_in_order(machine);
  const bool for_good = machine.retired || !orderly;
  if (for_good) last_loss_ = world_.now();
  std::vector<std::size_t> held;
  std::vector<std::pair<std::string, Version>> elsewhere;
  for (std::size_t number = 0; number < by_key_.size(); ++number) {
    const std::string key = value_key(key_of(number));
    if (record_on(machine, key) == nullptr) continue;
    held.push_back(number);
    if (!orderly) copy_lost_[number] = world_.now();
    const Version kept = latest_kept(number, &machine);
    if (kept != Version()) elsewhere.emplace_back(key, kept);
    if (lose_beyond(number, kept, for_good) && orderly &&
        referee_.could_hand_over(machine, copy_lost_[number]))
      judge_.violate(
          fmt::format("store: {} left in good order with the only {}", machine.name(), key_of(number)));
  }
  if (orderly || elsewhere.empty()) return;
  await_copies(std::move(elsewhere), world_.now());
  world_.scheduler.after(word_in_flight, [this, held] {
    for (const std::size_t key : held) lose_beyond(key, latest_kept(key, nullptr), true);
  });
}

void StoreJudge::await_copies(std::vector<std::pair<std::string, Version>> records, Duration since) {
  world_.scheduler.after(copies_poll + (world_.now() - since) / 20, [this, records, since]() mutable {
    const std::vector<Machine*> members = judge_.ring().members();
    std::erase_if(records, [&](const auto& record) {
      const auto holds = [&](const Machine& each) { return version_on(each, record.first) >= record.second; };
      const auto copies = std::ranges::count_if(members, [&](const Machine* each) { return holds(*each); });
      if (copies >= std::ssize(members) && !members.empty()) return true;
      if (copies >= static_cast<std::ptrdiff_t>(full_copies)) return true;
      return std::ranges::none_of(world_.machines(),
                                  [&](const Machine& each) { return has_disk(each) && holds(each); });
    });
    if (records.empty()) return restorations.push_back(world_.now() - since);
    await_copies(std::move(records), since);
  });
}

std::string StoreJudge::outstanding() const {
  const std::vector<Machine*> active = world_.active();
  if (judge_.ring().members().empty()) return {};
  for (std::size_t number = 0; number < by_key_.size() && !writes.empty(); ++number) {
    const std::string key = value_key(key_of(number));
    Version latest;
    for (const Machine* each : active) latest = std::max(latest, version_on(*each, key));
    const Machine* replica = judge_.ring().owner(position_of(key));
    for (std::size_t i = 0; i < full_copies; ++i) {
      if (version_on(*replica, key) != latest)
        return fmt::format("store: the replica {} lacks {}", replica->name(), key_of(number));
      replica = judge_.ring().owner(replica->peer().overlay.self.ring_id() + 1);
    }
  }
  return {};
}

}  // namespace chordd::sim
