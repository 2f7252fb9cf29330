#include "net/stun_packet.hpp"

#include <stun/stunmessage.h>

#include <algorithm>
#include <array>

#include "net/sockets.hpp"

namespace chordd {
namespace {

constexpr std::string_view cookie = "\x21\x12\xa4\x42";
/// Of RFC 5780; libnice has no name for it.
constexpr auto other_address = static_cast<StunAttribute>(0x802c);
constexpr std::uint32_t change_port = 2;
constexpr std::uint32_t change_address = 4;

std::optional<Address> find_address(const StunMessage& message, StunAttribute type) {
  SocketAddress raw;
  const auto find =
      type == STUN_ATTRIBUTE_XOR_MAPPED_ADDRESS ? stun_message_find_xor_addr : stun_message_find_addr;
  if (find(&message, type, &raw.storage, &raw.size) != STUN_MESSAGE_RETURN_SUCCESS) return std::nullopt;
  const Address address = to_address(raw.get(), raw.size);
  return address.is_wildcard() || address.port == 0 ? std::nullopt : std::optional(address);
}

/// At most a few, so that the refusal is not much longer than the question. The message's length has been
/// checked.
std::vector<std::uint16_t> unknown_attributes(const std::vector<std::uint8_t>& message) {
  constexpr std::size_t max_listed = 8;
  constexpr std::uint16_t first_optional = 0x8000;
  constexpr std::array known{STUN_ATTRIBUTE_MAPPED_ADDRESS,
                             STUN_ATTRIBUTE_CHANGE_REQUEST,
                             STUN_ATTRIBUTE_USERNAME,
                             STUN_ATTRIBUTE_MESSAGE_INTEGRITY,
                             STUN_ATTRIBUTE_ERROR_CODE,
                             STUN_ATTRIBUTE_UNKNOWN_ATTRIBUTES,
                             STUN_ATTRIBUTE_REALM,
                             STUN_ATTRIBUTE_NONCE,
                             STUN_ATTRIBUTE_XOR_MAPPED_ADDRESS};
  const auto word_at = [&](std::size_t at) {
    return static_cast<std::uint16_t>(message[at] << 8U | message[at + 1]);
  };
  std::vector<std::uint16_t> unknown;
  for (std::size_t at = STUN_MESSAGE_HEADER_LENGTH; at + 4 <= message.size() && unknown.size() < max_listed;
       at += 4 + (std::size_t{word_at(at + 2)} + 3) / 4 * 4) {
    const std::uint16_t type = word_at(at);
    if (type < first_optional && std::ranges::count(known, int{type}) == 0) unknown.push_back(type);
  }
  return unknown;
}

void append_mapped(StunMessage& message, const Address& address) {
  const auto raw = resolve_host(address, true);
  if (!raw) return;
  const SocketAddress& first = raw->front();
  if (stun_message_has_cookie(&message)) {
    stun_message_append_xor_addr(&message, STUN_ATTRIBUTE_XOR_MAPPED_ADDRESS, &first.storage, first.size);
  } else {
    stun_message_append_addr(&message, STUN_ATTRIBUTE_MAPPED_ADDRESS, first.get(), first.size);
  }
}

}  // namespace

std::string StunPacket::transaction_from(std::string_view random_bytes) {
  return std::string(cookie).append(random_bytes.substr(0, StunQuestion::transaction_size - cookie.size()));
}

std::optional<StunPacket> StunPacket::decode(std::string_view bytes) {
  std::vector<std::uint8_t> buffer(bytes.begin(), bytes.end());
  if (buffer.size() < STUN_MESSAGE_HEADER_LENGTH ||
      stun_message_validate_buffer_length(buffer.data(), buffer.size(), true) != std::ssize(buffer)) {
    return std::nullopt;
  }
  const StunMessage message{nullptr, buffer.data(), buffer.size()};
  const StunClass type = stun_message_get_class(&message);
  if (stun_message_get_method(&message) != STUN_BINDING || type == STUN_INDICATION) return std::nullopt;

  StunPacket packet{type == STUN_REQUEST    ? Kind::Question
                    : type == STUN_RESPONSE ? Kind::Answer
                                            : Kind::Refusal,
                    std::string(bytes.substr(STUN_MESSAGE_TRANS_ID_POS, StunQuestion::transaction_size))};
  std::uint32_t flags = 0;
  stun_message_find32(&message, STUN_ATTRIBUTE_CHANGE_REQUEST, &flags);
  if ((flags & change_port) != 0) packet.change = StunChange::Port;
  if ((flags & change_address) != 0) packet.change = StunChange::Address;
  if (packet.kind == Kind::Question) packet.unknown = unknown_attributes(buffer);
  if (packet.kind != Kind::Answer) return packet;

  if (stun_message_has_cookie(&message))
    packet.mapped = find_address(message, STUN_ATTRIBUTE_XOR_MAPPED_ADDRESS);
  if (!packet.mapped) packet.mapped = find_address(message, STUN_ATTRIBUTE_MAPPED_ADDRESS);
  packet.other = find_address(message, other_address);
  if (!packet.other) packet.other = find_address(message, STUN_ATTRIBUTE_CHANGED_ADDRESS);
  return packet.mapped ? std::optional(packet) : std::nullopt;
}

std::string StunPacket::encode() const {
  std::array<std::uint8_t, 64> buffer{};
  StunMessage message{nullptr, buffer.data(), buffer.size()};
  const StunClass type = kind == Kind::Question ? STUN_REQUEST
                         : kind == Kind::Answer ? STUN_RESPONSE
                                                : STUN_ERROR;
  stun_message_init(&message, type, STUN_BINDING, reinterpret_cast<const std::uint8_t*>(transaction.data()));
  if (change != StunChange::None) {
    stun_message_append32(&message, STUN_ATTRIBUTE_CHANGE_REQUEST,
                          change == StunChange::Port ? change_port : change_port | change_address);
  }
  if (mapped) append_mapped(message, *mapped);
  if (kind == Kind::Refusal) {
    // Error 420 without its text. RFC 3489 wants an even number of attributes.
    stun_message_append32(&message, STUN_ATTRIBUTE_ERROR_CODE, 4U << 8U | 20U);
    std::vector<std::uint16_t> refused = unknown;
    if (refused.size() % 2 == 1) refused.push_back(refused.back());
    std::ranges::transform(refused, refused.begin(), [](std::uint16_t each) { return htons(each); });
    stun_message_append_bytes(&message, STUN_ATTRIBUTE_UNKNOWN_ATTRIBUTES, refused.data(),
                              2 * refused.size());
  }
  return {buffer.begin(), buffer.begin() + stun_message_length(&message)};
}

}  // namespace chordd
