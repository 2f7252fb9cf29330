#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "chord/options.hpp"
#include "core/address.hpp"
#include "core/limits.hpp"
#include "core/name.hpp"
#include "core/time.hpp"
#include "core/timing.hpp"

namespace chordd {

enum class RoleSetting { Auto, Super, Edge };
enum class ReachableSetting { Auto, False, True };
enum class LongLinkSetting { Fingers, BothWays, Symphony };

/// Every setting with its default. setting_table.cpp gives each its key, range and help.
struct Settings {
  std::optional<Name> name;
  Address listen{"", default_port};
  std::optional<Address> advertise;
  std::vector<Address> join;
  std::vector<Address> stun;
  ReachableSetting reachable = ReachableSetting::Auto;
  RoleSetting role = RoleSetting::Auto;
  std::string network_key;
  bool open = false;
  std::string invite;
  /// A fingerprint in lower case, "none", or empty for any.
  std::string authority;
  std::string state_dir;
  std::string socket;
  std::optional<Address> http;
  std::vector<Address> http_hosts;
  std::optional<Address> nats;
  std::string nats_token_file;
  std::string nats_certificate;
  std::string nats_key;
  /// Fingerprints, in lower case.
  std::vector<std::string> barred;
  chord::LogLevel log_level = chord::LogLevel::Info;

  Duration link_keepalive = timing::link_keepalive;
  Duration link_timeout = timing::link_timeout;
  Duration link_idle = 1min;
  Duration link_handshake = 90s;
  std::uint64_t link_direct = 32;

  bool nat_detect = true;
  bool nat_serve_stun = true;
  Duration nat_recheck = 10min;

  std::optional<RingId> ring_id;
  std::uint64_t ring_successors = 0;
  Duration ring_stabilize_min = 500ms;
  Duration ring_stabilize_max = 30s;
  LongLinkSetting ring_long_links = LongLinkSetting::BothWays;
  bool ring_pis = true;
  bool ring_prs = true;
  std::uint64_t ring_shortcuts = 64;

  bool vivaldi_enabled = true;

  bool spsa_enabled = true;
  std::uint64_t spsa_min_super_peers = 4;
  std::uint64_t spsa_promote_above = 8;
  std::uint64_t spsa_step_down_below = 2;
  Duration spsa_far = 200ms;

  std::uint64_t symphony_links = 4;
  bool symphony_both_ways = true;
  bool symphony_lookahead = true;

  Duration naming_lease = 90s;

  Duration channel_timeout = 30s;

  std::uint64_t store_quota = 1024 * limits::mib;
  Duration store_alone_after = 10min;
  Duration store_remember = 7 * 24h;
  Duration queue_lease = 15s;
  std::uint64_t queue_tries = 5;

  std::uint64_t limits_message = limits::mib;
  std::uint64_t limits_edge_peers = 4096;
  std::uint64_t limits_super_peer_list = 1024;
  std::uint64_t limits_names = 100'000;
};

}  // namespace chordd
