#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "core/identity.hpp"
#include "core/result.hpp"
#include "core/ring_id.hpp"

namespace chordd {

/// Checks the spelling that names and channels share. `what` is the word for it in the error.
Result<void> check_label(std::string_view what, std::string_view text);

/// A peer's persistent ID. It keeps its owner's spelling but compares without regard to ASCII case.
class Name {
 public:
  Name() = default;
  static Result<Name> parse(std::string_view text);
  static Name of(const PublicKey& key) { return Name(key.fingerprint()); }

  const std::string& text() const { return text_; }
  /// The spelling under which it is hashed and looked up.
  std::string folded() const;
  RingId ring_id() const { return RingId::of(folded()); }
  /// A name shaped like a fingerprint belongs to that key alone.
  bool available_to(const PublicKey& key) const;
  bool operator==(const Name& other) const { return text_ == other.text_ || folded() == other.folded(); }

 private:
  explicit Name(std::string text) : text_(std::move(text)) {}
  std::string text_;
};

/// A peer's address in the overlay: a super peer, and that peer itself or one of its edge peers.
struct Location {
  RingId ring_id;
  PeerId peer = PeerId::None;

  /// @RINGID.PEERID, which no name can look like.
  std::string text() const;
  bool operator==(const Location&) const = default;
};

/// A recipient as users write it: NAME, NAME@FINGERPRINT or a location.
struct Recipient {
  Name name;
  /// In lower case; empty if any key will do.
  std::string fingerprint;
  std::optional<Location> location;

  static Result<Recipient> parse(std::string_view text);
};

}  // namespace chordd
