#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "fuzz/choices.hpp"

namespace chordd::fuzz {

/// Changes one field of any protobuf message, which stays well formed. The new value is an extreme one, or
/// one from another message, so that IDs, names and keys turn up where they make no sense.
class Garbler {
 public:
  Garbler();

  void learn(std::string_view message, int depth = 0);
  std::string garble(std::string_view message, Choices& choices, int depth = 0);

 private:
  struct Field {
    std::uint32_t tag = 0;
    std::uint64_t number = 0;
    std::string bytes;
  };

  static std::optional<std::vector<Field>> split(std::string_view message);
  static std::string join(const std::vector<Field>& fields);

  std::vector<std::uint64_t> numbers_;
  std::vector<std::string> texts_;
};

}  // namespace chordd::fuzz
