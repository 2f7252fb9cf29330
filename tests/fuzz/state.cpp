// Damaged state: first the bytes of the files, and then values in them that make no sense to a peer.

#include "fuzz/playground.hpp"
#include "fuzz/targets.hpp"
#include "net/event_loop.hpp"
#include "net/key_pair.hpp"
#include "services/records/records.hpp"
#include "storage/database.hpp"
#include "storage/sqlite_disk.hpp"
#include "support/temporary_directory.hpp"

namespace chordd::fuzz {
namespace {

constexpr std::array stored_keys{"profile", "coordinate", "known_peers", "ring_time",
                                 "company", "known_keys", "key p0"};

std::string fixture(const std::string& name) {
  std::ifstream file("tests/fixtures/0.1/alpha/" + name, std::ios::binary);
  require(file.is_open());
  return {std::istreambuf_iterator<char>(file), {}};
}

std::string damaged(std::string bytes, Choices& choices) {
  for (std::size_t patches = choices.below(4); patches > 0; --patches) {
    const auto at = static_cast<std::size_t>(&choices.pick(bytes) - bytes.data());
    const std::string_view patch = choices.bytes().substr(0, bytes.size() - at);
    bytes.replace(at, patch.size(), patch);
  }
  if (choices.below(16) == 1) bytes.resize(static_cast<std::size_t>(&choices.pick(bytes) - bytes.data()));
  return bytes;
}

/// Puts what can be read onto the machine's disk. What cannot must be kept as it was.
void load(sim::Machine& machine, Choices& choices) {
  static_cast<void>(KeyPair::from_pem(damaged(fixture("identity.key"), choices)));
  const test::TemporaryDirectory directory;
  const Log log;
  const EventLoop clock;
  const std::map<std::string, std::string> files{{"state.db", damaged(fixture("state.db"), choices)},
                                                 {"data.db", damaged(fixture("data.db"), choices)}};
  for (const auto& [name, bytes] : files) directory.write(name, bytes);
  if (const auto state = Database::open(directory / "state.db", log, [](const Error&) {})) {
    for (const char* key : stored_keys) machine.disk.save(key, (*state)->load(key));
  }
  if (const auto disk = SqliteDisk::open(directory / "data.db", log, clock, [](const auto&) {})) {
    static_cast<void>((*disk)->soonest(true, heads_per_page));
    machine.clock_offset = (*disk)->now() / 1h * 1h;
    for (const Record& head : (*disk)->scan(all_keys(), heads_per_page, false)) {
      const auto record = (*disk)->find(head.key, true);
      if (!record || !machine.records.records.emplace(record->key, *record).second) continue;
      if (record->expires != Record::forever)
        machine.records.by_expiry.emplace(record->tombstone, record->expires, record->key);
    }
  }
  for (const auto& [name, bytes] : files)
    require(directory.read(exists(directory / name) ? name : name + ".damaged") == bytes);
}

}  // namespace

void state(std::string_view input) {
  Choices choices(input);
  Playground playground;
  playground.add(RoleSetting::Super).start();
  sim::Machine& machine = playground.add(RoleSetting::Super);
  load(machine, choices);
  for (std::size_t values = choices.below(4); values > 0; --values) {
    const char* key = choices.pick(stored_keys);
    machine.disk.save(key, std::string(choices.bytes()));
  }
  machine.start();
  require(playground.world.run_until([&] { return machine.peer().ready(); }, 1min, 500ms));
  for (int uses = 0; uses < 8; ++uses) {
    playground.use(machine, playground.world.machines().front(), choices);
    playground.world.run_for(200ms);
  }
}

}  // namespace chordd::fuzz
