#include "sim/scenario.hpp"

#include <algorithm>
#include <functional>

#include "core/digest.hpp"
#include "core/setting_table.hpp"
#include "core/text.hpp"
#include "core/toml_entries.hpp"
#include "sim/network.hpp"

namespace chordd::sim {
namespace {

template <class Owner>
using Keys = std::map<std::string_view, std::function<Result<void>(Owner&, std::string_view)>>;

template <class Owner, class T, class Parse>
auto field(T Owner::* member, Parse parse) {
  return [=](Owner& owner, std::string_view text) -> Result<void> {
    const auto value = parse(text);
    if (!value) return value.error();
    owner.*member = static_cast<T>(*value);
    return {};
  };
}

auto action(Action kind) {
  return [kind](Phase& phase, std::string_view text) -> Result<void> {
    const auto amount = Amount::parse(text);
    if (!amount) return amount.error();
    phase.actions[kind] = *amount;
    return {};
  };
}

auto counts(double least, double most) {
  return [=](std::string_view text) { return Amount::parse_count(text, least, most); };
}

auto whole(std::uint64_t least, std::uint64_t most) {
  return [=](std::string_view text) -> Result<std::uint64_t> {
    if (const auto value = parse_unsigned(text); value && *value >= least && *value <= most) return *value;
    return invalid("{} is not a whole number from {} to {}", quote(text), least, most);
  };
}

auto either(std::string_view no, std::string_view yes) {
  return [=](std::string_view text) -> Result<bool> {
    if (text == no || text == yes) return text == yes;
    return invalid("{} is neither {} nor {}", quote(text), yes, no);
  };
}

auto spans(Duration least, Duration most) {
  return [=](std::string_view text) -> Result<Span> {
    auto span = Span::parse(text);
    if (!span || (span->low >= least && span->high <= most)) return span;
    return invalid("{} is outside {} to {}", quote(text), format_duration(least), format_duration(most));
  };
}

auto shares(double most) {
  return [=](std::string_view text) -> Result<double> {
    auto share = text == "true" ? 1.0 : text == "false" ? 0.0 : parse_share(text);
    if (!share || *share <= most) return share;
    return invalid("{} is more than {}%", quote(text), 100 * most);
  };
}

Result<Amount> peer_count(std::string_view text) {
  return text == "matrix" ? Amount() : Amount::parse_count(text, 1, Network::max_stations / 2.0);
}

Result<std::string> any_text(std::string_view text) {
  return std::string(text);
}

Result<std::string> digest_name(std::string_view text) {
  if (digest(std::string(text), "")) return std::string(text);
  return invalid("OpenSSL has no digest {}; see 'openssl list -digest-algorithms'", quote(text));
}

Result<std::uint64_t> bandwidth(std::string_view text) {
  if (text != "0" && !text.ends_with("/s")) return invalid("{} is not a rate like 125KiB/s", quote(text));
  return parse_size(text.substr(0, text.find('/')));
}

Result<std::uint64_t> message_size(std::string_view text) {
  auto size = parse_size(text);
  if (!size || (*size >= 8 && *size <= limits::mib)) return size;
  return invalid("{} is outside 8B to 1MiB", quote(text));
}

const Keys<Scenario>& scenario_keys() {
  using S = Scenario;
  static const Keys<S> keys{
      {"description", field(&S::description, any_text)},
      {"seed", field(&S::seed, whole(0, UINT64_MAX))},
      {"peers", field(&S::peers, peer_count)},
      {"settle_first", field(&S::settle_first, either("false", "true"))},
      {"start_within", field(&S::start_within, spans(0s, 24h))},
      {"deadline", field(&S::deadline, spans(1ms, limits::max_timeout))},
      {"converge_within", field(&S::converge_within, spans(0s, 24h))},
      {"world.delay", field(&S::delay, spans(1us, 1min))},
      {"world.delays", field(&S::uniform_delay, either("synthetic", "uniform"))},
      {"world.loss", field(&S::loss, shares(0.9))},
      {"world.bandwidth", field(&S::bytes_per_second, bandwidth)},
      {"world.nat", field(&S::nat, shares(1))},
      {"world.symmetric", field(&S::symmetric, shares(1))},
      {"world.edge", field(&S::edge, shares(1))},
      {"world.bootstrap_name", field(&S::bootstrap_name, either("false", "true"))},
      {"world.duplicate_ids", field(&S::duplicate_ids, shares(1))},
      {"world.clock_offset", field(&S::clock_offset, Span::parse)},
      {"world.clock_drift", field(&S::clock_drift, shares(0.5))},
      {"world.sync_time", field(&S::sync_time, spans(0s, 1min))},
      {"world.id_bits", field(&S::id_bits, whole(4, 64))},
      {"world.hash", field(&S::hash, digest_name)},
      {"world.keys_per_peer", field(&S::keys_per_peer, whole(1, 10'000))},
      {"world.store_keys", field(&S::store_keys, whole(1, 100'000))},
      {"world.patterns", field(&S::patterns, whole(0, 100))},
      {"world.message_size", field(&S::message_bytes, message_size)},
  };
  return keys;
}

const Keys<Phase>& phase_keys() {
  static const Keys<Phase> keys{
      {"name", field(&Phase::name, any_text)},
      {"duration", field(&Phase::duration, spans(0s, 24h * 366))},
      {"settle", field(&Phase::settle, either("false", "true"))},
      {"repeat", field(&Phase::repeat, counts(0, 10'000))},
      {"omit", field(&Phase::omit, shares(1))},
      {"freeze_for", field(&Phase::freeze_for, spans(0s, 24h))},
      {"down_for", field(&Phase::down_for, spans(0s, 24h))},
      {"stall_for", field(&Phase::stall_for, spans(0s, 24h))},
      {"late_by", field(&Phase::late_by, spans(0s, 24h))},
      {"loss", field(&Phase::loss, shares(0.9))},
      {"bandwidth", field(&Phase::bytes_per_second, bandwidth)},
      {"large_values", field(&Phase::large_values, shares(1))},
      {"partition", field(&Phase::partition, counts(1, 1000))},
      {"one_way", field(&Phase::one_way, shares(1))},
      {"blocked_pairs", field(&Phase::blocked_pairs, shares(1))},
      {"site", field(&Phase::site, shares(1))},
      {"clone", action(Action::Clone)},
      {"join", action(Action::Join)},
      {"leave", action(Action::Leave)},
      {"crash", action(Action::Crash)},
      {"replace", action(Action::Replace)},
      {"restart", action(Action::Restart)},
      {"freeze", action(Action::Freeze)},
      {"power_cut", action(Action::PowerCut)},
      {"stop_group", action(Action::StopGroup)},
      {"reinstall", action(Action::Reinstall)},
      {"reset", action(Action::Reset)},
      {"cut", action(Action::Cut)},
      {"stall", action(Action::Stall)},
      {"lookups", action(Action::Lookup)},
      {"messages", action(Action::Message)},
      {"broadcasts", action(Action::Broadcast)},
      {"pairs", action(Action::Pair)},
      {"reliable", action(Action::Reliable)},
      {"streams", action(Action::Stream)},
      {"publishes", action(Action::Publish)},
      {"writes", action(Action::Write)},
      {"reads", action(Action::Read)},
      {"jobs", action(Action::Job)},
  };
  return keys;
}

template <class Owner>
Result<void> apply(const Keys<Owner>& keys, Owner& owner, std::string_view key, std::string_view value) {
  const auto found = keys.find(key);
  if (found == keys.end()) {
    std::vector<std::string_view> known;
    known.reserve(keys.size());
    for (const auto& [name, set] : keys) known.push_back(name);
    return invalid("unknown key {}; did you mean '{}'?", quote(key), nearest(key, known));
  }
  if (const auto set = found->second(owner, value); !set) return invalid("{}: {}", key, set.error().message);
  return {};
}

Result<void> apply_outside_phase(Scenario& scenario, std::string_view key, std::string_view value) {
  constexpr std::string_view prefix = "settings.";
  if (key.starts_with("phase.")) return invalid("write each phase as [[phase]], in double brackets");
  if (!key.starts_with(prefix)) return apply(scenario_keys(), scenario, key, value);
  key.remove_prefix(prefix.size());
  for (const char* own : {"name", "listen", "advertise", "join", "ring.id"}) {
    if (key == own) return invalid("{} differs from peer to peer, and is set by the simulator", key);
  }
  return apply_setting(scenario.settings, key, value);
}

Result<void> check_phase(const Phase& phase) {
  const bool has_rate =
      std::ranges::any_of(phase.actions, [](const auto& it) { return it.second.per.has_value(); });
  const bool lasts = phase.duration.high > Duration::zero();
  if (!lasts && (has_rate || phase.settle || phase.partition.high > 1)) {
    return invalid("the phase {} needs a duration", quote(phase.name));
  }
  if (phase.one_way > 0 && phase.partition.high < 2)
    return invalid("the phase {} has one_way but no partition", quote(phase.name));
  if (phase.settle && (has_rate || phase.partition.high > 1)) {
    return invalid("the phase {} cannot both settle and have rates or a partition", quote(phase.name));
  }
  return {};
}

}  // namespace

Result<Scenario> Scenario::parse(std::string_view text, std::string_view file) {
  const auto entries = read_toml(text, file);
  if (!entries) return entries.error();
  Scenario scenario;
  std::map<std::size_t, std::pair<Phase, const TomlEntry*>> phases;
  for (const TomlEntry& entry : *entries) {
    constexpr std::string_view prefix = "phase.";
    if (entry.item && !entry.key.starts_with(prefix))
      return entry.error(file, "the only [[list]] is [[phase]]");
    if (entry.item && scenario_keys().contains(entry.key.substr(prefix.size()))) {
      return entry.error(file, "this is no key of a phase; move it above the first [[phase]]");
    }
    if (entry.item) phases.try_emplace(*entry.item, Phase{std::to_string(*entry.item + 1)}, &entry);
    const auto applied = entry.item ? apply(phase_keys(), phases.at(*entry.item).first,
                                            entry.key.substr(prefix.size()), entry.value)
                                    : apply_outside_phase(scenario, entry.key, entry.value);
    if (!applied) return entry.error(file, applied.error().message);
  }
  if (entries->empty()) return invalid("{}:1: the scenario is empty", file);
  if (const auto checked = check_settings(scenario.settings); !checked) {
    const auto blamed = std::ranges::find_if(*entries, [&](const TomlEntry& each) {
      return each.key.starts_with("settings.") &&
             checked.error().message.find(each.key.substr(each.key.find('.') + 1)) != std::string::npos;
    });
    return (blamed != entries->end() ? *blamed : entries->back()).error(file, checked.error().message);
  }
  for (const auto& [index, entry] : phases) {
    if (const auto checked = check_phase(entry.first); !checked)
      return entry.second->error(file, checked.error().message);
    scenario.phases.push_back(entry.first);
  }
  return scenario;
}

Result<void> Scenario::assign(std::string_view assignment) {
  const auto pair = split_assignment(assignment);
  if (!pair) return pair.error();
  const auto [key, value] = *pair;
  if (!key.starts_with("phase.")) {
    const bool of_daemon = !scenario_keys().contains(key) && !key.starts_with("world.") &&
                           !key.starts_with("settings.") &&
                           (key.find('.') != std::string_view::npos || find_setting(key));
    return apply_outside_phase(*this, (of_daemon ? "settings." : "") + std::string(key), value);
  }
  const auto parts = split(key, ".");
  const auto phase = std::ranges::find(phases, parts[1], &Phase::name);
  if (parts.size() != 3 || phase == phases.end()) {
    return invalid("{} names no phase of this scenario; write phase.NAME.KEY", quote(key));
  }
  const auto applied = apply(phase_keys(), *phase, parts[2], value);
  return applied ? check_phase(*phase) : applied;
}

}  // namespace chordd::sim
