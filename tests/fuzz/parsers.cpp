// The targets that need no peer.

#include "core/framing.hpp"
#include "core/settings_toml.hpp"
#include "core/text.hpp"
#include "fuzz/choices.hpp"
#include "fuzz/targets.hpp"
#include "net/admission.hpp"
#include "net/stun_packet.hpp"
#include "overlay/contact.hpp"
#include "overlay/coordinate.hpp"
#include "proto/frame.pb.h"
#include "proto/messaging.pb.h"
#include "services/messaging/bundle.hpp"
#include "services/records/records.hpp"
#include "sim/delays.hpp"
#include "sim/scenario.hpp"

namespace chordd::fuzz {
namespace {

void check_admission(std::string_view header) {
  const SessionFacts session{"exporter", {"client"}, {"server"}};
  const NetworkKeys keys{std::string(32, 'k')};
  require(!judge_client(keys, session, header).admitted && !judge_server(keys, session, header));
}

void check_payload(std::string_view payload) {
  wire::Contact contact;
  if (const auto decoded = parse(contact, payload) ? Contact::decode(contact) : std::nullopt) {
    wire::Contact again;
    decoded->encode(again);
    require(Contact::decode(again) == decoded);
  }
  wire::Coordinate coordinate;
  if (const auto decoded = parse(coordinate, payload) ? Coordinate::decode(coordinate) : std::nullopt)
    require(decoded->rtt_ms({}) >= 0 && decoded->rtt_ms({}) <= 3 * Coordinate::furthest_ms);
  wire::Write write;
  if (const auto decoded = parse(write, payload) ? decode_records(write.records(), {}) : std::nullopt) {
    for (const Record& record : *decoded)
      require(record.key < all_keys().before && record.version.time < latest_time);
  }
  std::vector<std::string_view> messages;
  if (!for_each_in_bundle(payload, [&](std::string_view each) { messages.push_back(each); })) return;
  wire::Bundle bundle;
  require(!parse(bundle, payload) || std::ranges::equal(messages, bundle.messages()));
}

/// The frames of a stream that arrives in pieces of this size, up to its first flaw.
std::vector<std::pair<std::string, std::string>> frames_of(std::string_view stream, std::size_t step) {
  constexpr std::size_t largest = 2000;
  std::vector<std::pair<std::string, std::string>> found;
  const auto keep = [&](std::string_view header, const Payload& payload) {
    require(header.size() + payload.size() <= largest);
    found.emplace_back(header, payload.view());
    return true;
  };
  FrameReader reader(largest);
  for (std::size_t at = 0; at < stream.size() && reader.feed(stream.substr(at, step), keep);) at += step;
  return found;
}

void check_address(const Result<Address>& address) {
  if (!address) return require(escape(address.error().message) == address.error().message);
  const auto again = Address::parse_listen(address->text());
  require(again && *again == *address && again->scope() == address->scope());
}

}  // namespace

void frames(std::string_view input) {
  Choices choices(input);
  const std::size_t step = 1 + choices.below(256);
  const std::string_view stream = choices.rest();
  const auto whole = frames_of(stream, stream.size());
  require(whole == frames_of(stream, step));
  check_payload(stream);
  for (const auto& [header, payload] : whole) {
    check_admission(header);
    wire::Header parsed;
    if (parse(parsed, header)) check_payload(payload);
  }
}

void stun(std::string_view input) {
  const auto packet = StunPacket::decode(input);
  if (!packet) return;
  const auto again = StunPacket::decode(packet->encode());
  require(again && again->kind == packet->kind && again->transaction == packet->transaction &&
          again->change == packet->change && again->mapped == packet->mapped);
}

void addresses(std::string_view input) {
  for (const auto read : {Address::parse, Address::parse_listen, Address::parse_http})
    check_address(read(input));
  const auto recipient = Recipient::parse(input);
  if (recipient && recipient->location)
    require(Recipient::parse(recipient->location->text())->location == recipient->location);
  if (recipient && !recipient->location) require(escape(input) == input);
  if (const auto duration = parse_duration(input)) require(*duration >= Duration::zero());
  require(escape(escape(input)) == escape(input));
}

/// As a configuration, a key file, a scenario and a matrix.
void files(std::string_view input) {
  const auto text = decode_text_file(input);
  if (!text) return;
  const auto check = [](const auto& result) {
    require(result || result.error().message.starts_with("file"));
  };
  check(parse_network_keys(*text, "file"));
  check(sim::Scenario::parse(*text, "file"));
  const auto matrix = sim::RttMatrix::parse(*text, "file");
  check(matrix);
  if (matrix) require(sim::matrix_delays(*matrix)(0, 1) > Duration::zero());
  Settings settings;
  const auto applied = apply_toml(settings, *text, "file");
  check(applied);
  Settings again;
  if (applied) require(apply_toml(again, to_toml(settings), "file") && to_toml(again) == to_toml(settings));
}

}  // namespace chordd::fuzz
