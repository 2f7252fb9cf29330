#pragma once

#include <algorithm>
#include <string_view>

namespace chordd::fuzz {

/// Reads a target's decisions from its input. Past the end they are all zero or empty.
class Choices {
 public:
  explicit Choices(std::string_view input) : rest_(input) {}

  bool done() const { return rest_.empty(); }
  /// The bound is at most 256.
  std::size_t below(std::size_t bound) { return done() ? 0 : static_cast<unsigned char>(take(1)[0]) % bound; }
  /// Led by its length.
  std::string_view bytes() { return take(below(256)); }
  std::string_view rest() { return take(rest_.size()); }

  template <class Items>
  auto& pick(Items& items) {
    return items[(below(256) + (items.size() > 256 ? 256 * below(256) : 0)) % items.size()];
  }

 private:
  std::string_view take(std::size_t size) {
    const std::string_view taken = rest_.substr(0, size);
    rest_.remove_prefix(taken.size());
    return taken;
  }

  std::string_view rest_;
};

}  // namespace chordd::fuzz
