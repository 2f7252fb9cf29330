#pragma once

#include <cstring>
#include <functional>
#include <string_view>

#include "cli/arguments.hpp"

namespace chordd::cli {

using Take = std::function<bool(std::string_view)>;

/// Hands over the TEXT, or else standard input, whole or line by line, until `take` returns false. Of a
/// payload that is too large it reads only enough to show that. `pause` is called before each read, which may
/// block.
chord::Result<void> read_payloads(const Arguments& arguments, std::size_t largest, const Take& take,
                                  const std::function<bool()>& pause = {});
chord::Result<std::string> read_payload(const Arguments& arguments, std::size_t largest);
/// Blocks for at least one byte; empty at the end.
chord::Result<std::string_view> read_block(int descriptor, std::vector<char>& block);
bool write_all(int descriptor, std::string_view bytes);
/// False if the input ends first.
bool read_exactly(int descriptor, std::size_t size, std::string& bytes);

/// These two are for plain structs that pass between processes of one program.
template <class Object>
std::string_view bytes_of(const Object& object) {
  return {reinterpret_cast<const char*>(&object), sizeof(object)};
}

template <class Object>
bool read_object(int descriptor, Object& object) {
  std::string bytes;
  if (!read_exactly(descriptor, sizeof(object), bytes)) return false;
  std::memcpy(&object, bytes.data(), sizeof(object));
  return true;
}

}  // namespace chordd::cli
