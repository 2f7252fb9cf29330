#include "view/words.hpp"

#include <fmt/core.h>

#include <initializer_list>

namespace chordd::view {
namespace {

/// The words are in the order of the values. A newer daemon may send a value beyond them.
template <class Enum>
std::string_view pick(Enum value, std::initializer_list<std::string_view> words) {
  const auto index = static_cast<std::size_t>(value);
  return index < words.size() ? words.begin()[index] : "unknown";
}

}  // namespace

std::string_view word_for(chord::Role role) {
  return pick(role, {"edge", "super"});
}

std::string_view word_for(chord::LinkKind kind) {
  return pick(kind, {"other", "successor", "predecessor", "finger", "super", "edge", "standby", "shortcut",
                     "direct"});
}

std::string_view word_for(chord::Scope scope) {
  return pick(scope, {"unicast", "multicast", "key", "ring_id", "all", "supers", "local", "limit", "range",
                      "topic", "stream"});
}

std::string_view word_for(chord::EventKind kind) {
  return pick(kind, {"joined", "left", "super_peer_gained", "super_peer_lost", "edge_peer_new",
                     "edge_peer_lost", "ring_peer_new", "ring_peer_lost", "duplicate_id", "name_conflict",
                     "self_changed", "undeliverable"});
}

std::string_view word_for(chord::ErrorCode code) {
  return pick(code, {"failed", "invalid_argument", "no_daemon", "timed_out", "not_connected", "unknown_name",
                     "name_taken", "wrong_identity", "unreachable", "no_listener", "overloaded", "too_large",
                     "refused", "in_use", "not_found"});
}

std::string_view word_for(chord::NatMapping mapping) {
  return pick(mapping, {"unknown", "none", "stable", "symmetric"});
}

std::string_view word_for(chord::NatFiltering filtering) {
  return pick(filtering, {"unknown", "none", "address", "address_and_port"});
}

std::string describe(const chord::NatInfo& nat) {
  if (!nat.udp) return {};
  if (!*nat.udp) return "unknown: no STUN server answers, so UDP seems to be blocked";
  return fmt::format(
      "{}{} (by STUN from {})",
      pick(nat.mapping, {"there is one; a second STUN server would tell its kind", "none",
                         "keeps one public port for all destinations",
                         "symmetric: another public port for each destination"}),
      pick(nat.filtering,
           {"", "; no firewall for UDP", "; a firewall lets in UDP only from hosts that this one has sent to",
            "; a firewall lets in only answers to UDP"}),
      nat.stun_server);
}

std::string counted(std::uint64_t count, std::string_view noun, std::string_view plural) {
  if (count == 1) return fmt::format("1 {}", noun);
  return plural.empty() ? fmt::format("{} {}s", count, noun) : fmt::format("{} {}", count, plural);
}

std::string ring_id_text(std::uint64_t id) {
  return fmt::format("{:016x}", id);
}

std::string job_id_text(std::uint64_t id) {
  return fmt::format("{:016x}", id);
}

std::string duration_text(std::chrono::milliseconds duration) {
  const auto seconds = duration.count() / 1000;
  if (seconds == 0) return fmt::format("{}ms", duration.count());
  if (seconds < 60) return fmt::format("{:.3g}s", static_cast<double>(duration.count()) / 1000);
  if (seconds < 3600) return fmt::format("{}m{:02}s", seconds / 60, seconds % 60);
  return fmt::format("{}h{:02}m", seconds / 3600, seconds / 60 % 60);
}

double milliseconds(std::chrono::microseconds duration) {
  return std::chrono::duration<double, std::milli>(duration).count();
}

std::string milliseconds_text(std::chrono::microseconds duration) {
  return fmt::format("{:.2f} ms", milliseconds(duration));
}

std::string_view word_for(chord::RangeCondition condition) {
  switch (condition) {
    case chord::RangeCondition::Sound:
      return "sound";
    case chord::RangeCondition::FewCopies:
      return "few_copies";
    case chord::RangeCondition::Provisional:
      return "provisional";
    case chord::RangeCondition::Unreadable:
      return "unreadable";
    case chord::RangeCondition::FirstRelease:
      break;
  }
  return "first_release";
}

std::string joined(const std::vector<std::string>& words) {
  std::string text;
  for (const std::string& each : words) text += (text.empty() ? "" : ", ") + each;
  return text;
}

std::string describe(const chord::StoreHealth& health) {
  std::vector<std::string> parts;
  for (const auto& [count, words] : {std::pair(health.unreadable, "unreadable"),
                                     {health.provisional, "provisional"},
                                     {health.few_copies, "with fewer than three copies"},
                                     {health.first_release, "kept as by release 0.1"}}) {
    if (count > 0) parts.push_back(fmt::format("{} of {} {}", count, health.ranges, words));
  }
  return joined(parts) + (health.awaited.empty() ? "" : "; waiting for " + joined(health.awaited));
}

}  // namespace chordd::view
