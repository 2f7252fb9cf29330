#include "support/data_fleet.hpp"

namespace chordd::test {

void DataFleet::grow_automatic(std::size_t hosts) {
  defaults.spsa_enabled = true;
  defaults.link_direct = Settings().link_direct;
  for (std::size_t i = 0; i < hosts; ++i) start(RoleSetting::Auto);
  world.run_for(20s);
  ASSERT_TRUE(converges_within(20s));
}

std::vector<Machine*> DataFleet::edge_peers() {
  std::vector<Machine*> edges = world.active();
  std::erase_if(edges, [](const Machine* each) { return each->peer().overlay.ring.member(); });
  return edges;
}

void DataFleet::crash_all() {
  for (Machine& each : world.machines()) each.crash();
}

void DataFleet::stop_together(const std::vector<Machine*>& machines) {
  for (Machine* each : machines) each->stop();
  ASSERT_TRUE(world.run_until([&] { return std::ranges::none_of(machines, &Machine::started); }, 10min));
}

Result<chord::Stored> DataFleet::put(Machine& at, const std::string& key, const std::string& value,
                                     Duration ttl, Consistency consistency) {
  return complete<chord::Stored>(
      [&](const auto& done) { of(at).store.client.put(key, value, ttl, 20s, done, consistency); });
}

Result<chord::Stored> DataFleet::erase(Machine& at, const std::string& key) {
  return complete<chord::Stored>([&](const auto& done) { of(at).store.client.erase(key, 20s, done); });
}

Result<std::string> DataFleet::get(Machine& at, const std::string& key, Duration timeout,
                                   Consistency consistency) {
  return complete<std::string>(
      [&](const auto& done) { of(at).store.client.get(key, timeout, done, consistency); });
}

std::string DataFleet::value_of(Machine& at, const std::string& key) {
  const auto value = get(at, key);
  if (!value && value.error().code != ErrorCode::NotFound) return value.error().message;
  return (value ? *value : "") + (value.provisional() ? "?" : "");
}

void DataFleet::fill(Machine& at, int keys) {
  for (int i = 0; i < keys; ++i) {
    const auto stored = put(at, std::to_string(i), std::to_string(i));
    ASSERT_TRUE(succeeded(stored));
    ASSERT_FALSE(stored.provisional());
  }
}

testing::AssertionResult DataFleet::all_readable(Machine& at, int keys, Duration within) {
  const auto answers = std::make_shared<std::map<std::string, Result<std::string>>>();
  for (int i = 0; i < keys; ++i) {
    const std::string key = std::to_string(i);
    of(at).store.client.get(key, within, [answers, key](const auto& value) { answers->emplace(key, value); });
  }
  world.run_until([&] { return std::cmp_equal(answers->size(), keys); }, 2 * within, 1ms);
  for (const auto& [key, value] : *answers) {
    if (!value) return testing::AssertionFailure() << key << ": " << value.error().message;
    if (*value != key || value.provisional())
      return testing::AssertionFailure() << key << " is wrong or provisional";
  }
  return testing::AssertionResult(std::cmp_equal(answers->size(), keys));
}

Result<void> DataFleet::forget(Machine& at, const std::string& name) {
  return complete<void>([&](const auto& done) { of(at).store.walk.forget(name, 10s, done); });
}

void DataFleet::push(Machine& at, const std::vector<std::string_view>& jobs, std::uint32_t tries) {
  ASSERT_TRUE(succeeded(complete<chord::Stored>(
      [&](const auto& done) { of(at).store.client.push("q", jobs, tries, 20s, done); })));
}

Result<Jobs> DataFleet::try_take(Machine& at, std::size_t most, Duration wait, const std::string& queue) {
  QueueClient::PendingTake wish;
  return complete<Jobs>(
      [&](const auto& done) { wish = of(at).queues.client.take(queue, most, wait, 20s, done); });
}

Result<chord::QueueStat> DataFleet::count(Machine& at, Duration timeout) {
  return complete<chord::QueueStat>(
      [&](const auto& done) { of(at).queues.requests.count("q", timeout, done); });
}

void DataFleet::settle(Machine& at, const chord::Job& job, wire::Settle::Verdict verdict) {
  ASSERT_TRUE(succeeded(
      complete<void>([&](const auto& done) { of(at).queues.held.settle({job.token}, verdict, 20s, done); })));
}

Texts DataFleet::payloads(const Jobs& jobs) {
  Texts texts;
  for (const chord::Job& job : jobs) texts.push_back(job.payload);
  return texts;
}

std::vector<Machine*> DataFleet::holders_of(const std::string& record_key) {
  std::vector<Machine*> holders{&owner_of(record_key)};
  while (holders.size() < std::min(full_copies, super_peers().size()))
    holders.push_back(&machine(truth.owner(holders.back()->peer().overlay.self.ring_id() + 1)->number));
  return holders;
}

std::ptrdiff_t DataFleet::copies(const std::string& key) {
  return std::ranges::count_if(
      world.active(), [&](const Machine* each) { return each->records.records.contains(value_key(key)); });
}

}  // namespace chordd::test
