#include "core/name.hpp"

#include "core/text.hpp"
#include "core/unicode.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_label = 64;

std::optional<std::string_view> flaw_of(std::string_view text) {
  if (text.empty()) return "it is empty";
  if (text.size() > max_label) return "it is longer than 64 bytes";
  while (!text.empty()) {
    const auto point = take_code_point(text);
    if (!point) return "it is not UTF-8";
    if (is_control(*point)) return "it contains a control character";
    if (is_blank(*point)) return "it contains white space";
    if (*point == ',') return "it contains a comma";
    if (*point == '@') return "it contains '@'";
  }
  return std::nullopt;
}

Result<Recipient> parse_location(std::string_view text) {
  const auto halves = split(text.substr(1), ".");
  const auto ring_id = parse_unsigned(halves.front(), 16);
  const auto peer = parse_unsigned(halves.back(), 16);
  if (halves.size() != 2 || !ring_id || !peer || *peer == 0) {
    return invalid("{} is not a location; those look like @RINGID.PEERID, in hex", quote(text));
  }
  return Recipient{.location = Location{RingId{*ring_id}, PeerId{*peer}}};
}

}  // namespace

Result<void> check_label(std::string_view what, std::string_view text) {
  if (const auto flaw = flaw_of(text)) return invalid("{} is not a valid {}: {}", quote(text), what, *flaw);
  return {};
}

Result<Name> Name::parse(std::string_view text) {
  if (const auto checked = check_label("name", text); !checked) return checked.error();
  return Name(std::string(text));
}

std::string Name::folded() const {
  return lower_ascii(text_);
}

bool Name::available_to(const PublicKey& key) const {
  return !looks_like_fingerprint(text_) || folded() == key.fingerprint();
}

std::string Location::text() const {
  return fmt::format("@{}.{:016x}", ring_id.hex(), raw(peer));
}

Result<Recipient> Recipient::parse(std::string_view text) {
  if (text.starts_with('@')) return parse_location(text);
  const std::size_t at = text.find('@');
  auto name = Name::parse(text.substr(0, at));
  if (!name) return name.error();
  if (at == std::string_view::npos) return Recipient{.name = std::move(*name)};
  const std::string_view fingerprint = text.substr(at + 1);
  if (!looks_like_fingerprint(fingerprint)) {
    return invalid("{} is not a valid recipient: a fingerprint of 32 hex digits must follow '@'",
                   quote(text));
  }
  return Recipient{.name = std::move(*name), .fingerprint = lower_ascii(fingerprint)};
}

}  // namespace chordd
