#include "core/setting_table.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "core/limits.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {

using Form = Setting::Form;

template <class T, class Parse, class Format>
Setting row(std::string_view key, T Settings::* field, std::string_view help, std::string range, Form form,
            Parse parse, Format format) {
  const auto set = [field, parse = std::move(parse)](Settings& settings,
                                                     std::string_view text) -> Result<void> {
    auto value = parse(text);
    if (!value) return value.error();
    settings.*field = std::move(*value);
    return {};
  };
  const auto get = [field, format = std::move(format)](const Settings& settings) -> std::string {
    return format(settings.*field);
  };
  return {key, help, std::move(range), form, set, get};
}

template <class T, class Parse, class Format>
Setting optional_row(std::string_view key, std::optional<T> Settings::* field, std::string_view help,
                     std::string range, Parse parse, Format format) {
  const auto parse_optional = [=](std::string_view text) -> Result<std::optional<T>> {
    if (text.empty()) return std::optional<T>();
    auto value = parse(text);
    if (!value) return value.error();
    return std::optional<T>(std::move(*value));
  };
  return row(
      key, field, help, std::move(range), Form::Text, parse_optional,
      [=](const std::optional<T>& value) { return value ? std::invoke(format, *value) : std::string(); });
}

template <class T, class Parse, class Format>
Setting bounded(std::string_view key, T Settings::* field, std::string_view help, T low, T high, Form form,
                Parse parse, Format format) {
  const std::string range = format(low) + " to " + format(high);
  const auto parse_within = [=](std::string_view text) -> Result<T> {
    Result<T> value = parse(text);
    if (value && (*value < low || *value > high)) return invalid("{} is outside {}", quote(text), range);
    return value;
  };
  return row(key, field, help, range, form, parse_within, format);
}

Setting duration(std::string_view key, Duration Settings::* field, Duration low, Duration high,
                 std::string_view help) {
  return bounded(key, field, help, low, high, Form::Text, parse_duration, format_duration);
}

Setting count(std::string_view key, std::uint64_t Settings::* field, std::uint64_t low, std::uint64_t high,
              std::string_view help) {
  const auto parse = [](std::string_view text) -> Result<std::uint64_t> {
    if (const auto value = parse_unsigned(text)) return *value;
    return invalid("{} is not a whole number", quote(text));
  };
  return bounded(key, field, help, low, high, Form::Bare, parse,
                 [](std::uint64_t value) { return std::to_string(value); });
}

/// The words are in the order of the type's values.
template <class T>
Setting choice(std::string_view key, T Settings::* field, const std::vector<std::string>& words,
               std::string_view help, Form form = Form::Text) {
  std::string range;
  for (const auto& word : words) range += (range.empty() ? "" : word == words.back() ? " or " : ", ") + word;
  const auto parse = [=](std::string_view text) -> Result<T> {
    const auto found = std::ranges::find(words, lower_ascii(text));
    if (found == words.end()) return invalid("{} is not {}", quote(text), range);
    return static_cast<T>(found - words.begin());
  };
  return row(key, field, help, range, form, parse,
             [=](T value) { return words[static_cast<std::size_t>(value)]; });
}

Setting flag(std::string_view key, bool Settings::* field, std::string_view help) {
  return choice(key, field, {"false", "true"}, help, Form::Bare);
}

Setting path(std::string_view key, std::string Settings::* field, std::string_view help) {
  return row(
      key, field, help, "a path", Form::Text,
      [](std::string_view text) { return Result<std::string>(std::string(text)); }, std::identity());
}

template <class T, class Format>
Setting list(std::string_view key, std::vector<T> Settings::* field, std::string_view help, std::string range,
             Result<T> (*parse)(std::string_view), Format format) {
  const auto parse_all = [parse](std::string_view text) -> Result<std::vector<T>> {
    std::vector<T> items;
    for (const std::string_view part : split(text, ",")) {
      if (trim(part).empty()) continue;
      auto item = parse(trim(part));
      if (!item) return item.error();
      items.push_back(std::move(*item));
    }
    return items;
  };
  const auto format_all = [format](const std::vector<T>& items) {
    std::string text;
    for (const T& item : items) text += (text.empty() ? "" : ",") + std::invoke(format, item);
    return text;
  };
  return row(key, field, help, std::move(range), Form::List, parse_all, format_all);
}

Result<std::string> parse_fingerprint(std::string_view text) {
  if (looks_like_fingerprint(text)) return lower_ascii(text);
  return invalid("{} is not a fingerprint of 32 hex digits, as 'chordctl resolve NAME' shows it",
                 quote(text));
}

Result<std::string> parse_authority(std::string_view text) {
  if (text.empty() || text == "none" || looks_like_fingerprint(text)) return lower_ascii(text);
  return invalid("{} is neither none nor a fingerprint, as 'chordctl members' shows it", quote(text));
}

Result<RingId> parse_ring_id(std::string_view text) {
  if (const auto value = parse_unsigned(text, 16)) return RingId{*value};
  return invalid("{} is not a ring ID of up to 16 hex digits", quote(text));
}

std::vector<Setting> flag_settings() {
  using S = Settings;
  return {
      optional_row("name", &S::name, "The peer's name. Unset: the one last used, or else its fingerprint.",
                   "a name", Name::parse, &Name::text),
      row("listen", &S::listen, "Where to accept links. Without a host: every address. Port 0: any free one.",
          "an address", Form::Text, Address::parse_listen, std::mem_fn(&Address::text)),
      optional_row("advertise", &S::advertise, "The address that others dial. Unset: it is found out.",
                   "an address", Address::parse, &Address::text),
      list("join", &S::join, "Bootstrap peers of either role, retried until one answers.", "addresses",
           Address::parse, &Address::text),
      list("stun", &S::stun, "STUN servers to ask before the super peers. The default port is 3478.",
           "addresses", Address::parse_stun, &Address::text),
      choice("reachable", &S::reachable, {"auto", "false", "true"},
             "Whether others can dial this peer. With auto, a super peer tries it."),
      choice("role", &S::role, {"auto", "super", "edge"},
             "With auto, the network decides; see spsa.enabled. The other two are static roles."),
      path("network_key", &S::network_key, "The key file. Unset: network.key in the state directory."),
      flag("open", &S::open, "Use no network key: anybody who can connect may join."),
      path("invite", &S::invite,
           "A file with a token from 'chordctl invite'; - for standard input. A member ignores it."),
      row("authority", &S::authority,
          "The only authority to obey, as 'chordctl members' shows it. Unset: the first that a peer tells "
          "of.",
          "a fingerprint, or none", Form::Text, parse_authority, std::identity()),
      path("state_dir", &S::state_dir,
           "The state directory. Unset: $STATE_DIRECTORY, or else chordd in the XDG state directory."),
      path("socket", &S::socket, "The socket of the local API. Unset: where chordctl looks by itself."),
      optional_row("http", &S::http,
                   "Where to serve the dashboard and the metrics. A bare port: loopback. Unset: nowhere.",
                   "an address", Address::parse_http, &Address::text),
      list("http_hosts", &S::http_hosts,
           "Names by which the HTTP port may be asked for, besides the host's own.", "host names",
           Address::parse, &Address::host),
      optional_row("nats", &S::nats, "Where to serve NATS clients. A bare port: loopback. Unset: nowhere.",
                   "an address", Address::parse_nats, &Address::text),
      path("nats_token_file", &S::nats_token_file,
           "A file with the token that NATS clients must give. Needed beyond loopback."),
      path("nats_certificate", &S::nats_certificate, "A PEM file. With it, NATS clients must use TLS."),
      path("nats_key", &S::nats_key, "The PEM file with that certificate's private key."),
      list("barred", &S::barred, "A denylist: this peer has no links with these. SIGHUP reloads it.",
           "fingerprints", parse_fingerprint, std::identity()),
      choice("log_level", &S::log_level, {"debug", "info", "warning", "error"}, "The least that is logged."),
  };
}

std::vector<Setting> tuning_settings() {
  using S = Settings;
  return {
      duration("link.keepalive", &S::link_keepalive, 100ms, 10min,
               "Silence after which a ring neighbour, super peer or edge peer is probed."),
      duration("link.timeout", &S::link_timeout, 100ms, 10min,
               "How long a probe may stay unanswered, on top of an allowance for the measured round trip."),
      duration("link.idle", &S::link_idle, 1s, 24h, "How long a link that nobody needs stays open."),
      duration("link.handshake", &S::link_handshake, 1s, 10min, "How long a new link may take to open."),
      count("link.direct", &S::link_direct, 0, 1024,
            "Direct links to edge peers that traffic keeps going to. 0 switches them off."),
      flag("nat.detect", &S::nat_detect, "Find the public address and the kind of NAT by STUN."),
      flag("nat.serve_stun", &S::nat_serve_stun,
           "As a super peer, answer STUN on the listening port, by UDP."),
      duration("nat.recheck", &S::nat_recheck, 1s, 24h, "How often reachability and NAT are checked again."),
      optional_row("ring.id", &S::ring_id, "The place on the ring. Unset: drawn once and remembered.",
                   "16 hex digits", parse_ring_id, &RingId::hex),
      count("ring.successors", &S::ring_successors, 0, 64,
            "Length of the successor list. 0: twice the binary logarithm of the ring's size, at least 8."),
      duration("ring.stabilize_min", &S::ring_stabilize_min, 10ms, 10min,
               "The stabilisation period while the ring keeps changing."),
      duration("ring.stabilize_max", &S::ring_stabilize_max, 10ms, 1h,
               "The stabilisation period of a ring in steady state."),
      choice("ring.long_links", &S::ring_long_links, {"fingers", "both-ways", "symphony"},
             "Which distant super peers to keep links to."),
      flag("ring.pis", &S::ring_pis,
           "On first entering the ring, take the ID whose fingers would be nearest."),
      flag("ring.prs", &S::ring_prs, "Choose the hop that covers the most of the ring for each millisecond."),
      count("ring.shortcuts", &S::ring_shortcuts, 0, 1024,
            "Direct links to super peers that traffic keeps going to."),
      flag("vivaldi.enabled", &S::vivaldi_enabled, "Measure other peers, to know who is near."),
      flag("spsa.enabled", &S::spsa_enabled,
           "Promote and step down as needed. Off: an auto peer that can be dialled is a super peer."),
      count("spsa.min_super_peers", &S::spsa_min_super_peers, 1, 1024,
            "With fewer, peers are promoted at once."),
      count("spsa.promote_above", &S::spsa_promote_above, 1, 4096,
            "With K super peers, one promotes an edge peer when it has more than this times max(2, log2 K)."),
      count("spsa.step_down_below", &S::spsa_step_down_below, 0, 1024,
            "With K super peers, one may step down when it has fewer edge peers than this times max(2, log2 "
            "K)."),
      duration("spsa.far", &S::spsa_far, 1ms, 24h,
               "A peer is promoted if that saves its group this much round-trip time in all, and at least "
               "two typical round trips."),
      count("symphony.links", &S::symphony_links, 1, 32, "Long links drawn; twice as many are accepted."),
      flag("symphony.both_ways", &S::symphony_both_ways, "Route over incoming long links too."),
      flag("symphony.lookahead", &S::symphony_lookahead, "Choose each hop by the neighbours' neighbours."),
      duration("naming.lease", &S::naming_lease, 3s, 1h,
               "How long this peer's name stays its own after it has crashed or been cut off; longer on very "
               "slow links."),
  };
}

std::vector<Setting> service_settings() {
  using S = Settings;
  return {
      duration("channel.timeout", &S::channel_timeout, 1s, 24h,
               "How long the other end of a stream may be silent before the stream fails."),
      bounded<std::uint64_t>("store.quota", &S::store_quota,
                             "The disk that this peer gives to the store and the queues.", 64 * limits::kib,
                             limits::mib * limits::mib, Form::Text, parse_size, format_size),
      duration(
          "store.alone_after", &S::store_alone_after, 1s, 365 * 24h,
          "How long a range without its majority refuses reads before it gives marked answers, and a super "
          "peer that has lost all others refuses writes."),
      duration("store.remember", &S::store_remember, 1min, 365 * 24h,
               "How long the tombstone of a deleted key is kept, and a missing holder is waited for. A peer "
               "that was away for "
               "longer may bring back what was deleted."),
      duration("queue.lease", &S::queue_lease, 1s, 1h,
               "How long a job stays with a worker on this peer after the peer has fallen silent."),
      count("queue.tries", &S::queue_tries, 1, limits::tries,
            "How often a job pushed here is handed out before it moves to the dead-letter queue."),
      bounded<std::uint64_t>("limits.message", &S::limits_message, "The largest message, value or job.",
                             limits::kib, limits::largest_message, Form::Text, parse_size, format_size),
      count("limits.edge_peers", &S::limits_edge_peers, 0, 60'000, "Edge peers that may attach to this one."),
      count("limits.super_peer_list", &S::limits_super_peer_list, 0, 16'384,
            "Entries in the super-peer list. 0 switches it off."),
      count("limits.names", &S::limits_names, 1, 10'000'000,
            "Names that a super peer holds, and likewise subscriptions."),
  };
}

}  // namespace

const std::vector<Setting>& setting_table() {
  static const std::vector<Setting> table = [] {
    std::vector<Setting> all = flag_settings();
    std::ranges::move(tuning_settings(), std::back_inserter(all));
    std::ranges::move(service_settings(), std::back_inserter(all));
    return all;
  }();
  return table;
}

Result<const Setting*> find_setting(std::string_view key) {
  std::vector<std::string_view> keys;
  for (const Setting& setting : setting_table()) {
    if (setting.key == key) return &setting;
    keys.push_back(setting.key);
  }
  const std::string_view guess = nearest(key, keys);
  const bool misplaced = key.ends_with("." + std::string(guess));
  return invalid("unknown setting {}; did you mean '{}'?{}", quote(key), guess,
                 misplaced ? " It goes above the first [table]." : "");
}

Result<void> apply_setting(Settings& settings, std::string_view key, std::string_view value) {
  const auto setting = find_setting(key);
  if (!setting) return setting.error();
  if (const auto set = (*setting)->set(settings, value); !set)
    return invalid("{}: {}", key, set.error().message);
  return {};
}

Result<std::pair<std::string_view, std::string_view>> split_assignment(std::string_view assignment) {
  const std::size_t equals = assignment.find('=');
  if (equals == std::string_view::npos) return invalid("{} is not of the form KEY=VALUE", quote(assignment));
  return std::pair(trim(assignment.substr(0, equals)), trim(assignment.substr(equals + 1)));
}

Result<void> apply_assignment(Settings& settings, std::string_view assignment) {
  const auto pair = split_assignment(assignment);
  return pair ? apply_setting(settings, pair->first, pair->second) : pair.error();
}

Result<void> check_settings(const Settings& settings) {
  if (settings.open && !settings.network_key.empty()) {
    return invalid("a network is either open or has a key; give only one of --open and --network-key");
  }
  if (settings.nats && settings.nats_token_file.empty() &&
      (settings.nats->is_wildcard() || settings.nats->scope() != AddressScope::Loopback))
    return invalid(
        "whoever reaches {} could publish to the whole network; set nats_token_file, or use loopback",
        settings.nats->text());
  if (settings.nats_certificate.empty() != settings.nats_key.empty())
    return invalid("give both nats_certificate and nats_key, or neither");
  if (2 * settings.spsa_step_down_below > settings.spsa_promote_above) {
    return invalid(
        "spsa.promote_above ({}) must be at least twice spsa.step_down_below ({}), or promoted peers would "
        "step down again",
        settings.spsa_promote_above, settings.spsa_step_down_below);
  }
  if (settings.ring_stabilize_min > settings.ring_stabilize_max) {
    return invalid("ring.stabilize_min is above ring.stabilize_max");
  }
  return {};
}

}  // namespace chordd
