#pragma once

#include <boost/unordered/unordered_flat_map.hpp>
#include <cstddef>
#include <cstdint>
#include <memory>

namespace chordd {

/// Boost mixes the result, so the number itself will do.
struct HashOfId {
  template <class Id>
  std::size_t operator()(Id id) const {
    return static_cast<std::size_t>(id);
  }
};

/// For the tables that every frame consults, which a node-based map would make several cache misses.
/// Inserting moves the values.
template <class Id, class Value>
using FlatMap = boost::unordered_flat_map<Id, Value, HashOfId>;

/// The same with values that stay where they are.
template <class Id, class Value>
using StableMap = FlatMap<Id, std::unique_ptr<Value>>;

/// Null if there is none.
template <class Id, class Value>
Value* find_in(const StableMap<Id, Value>& map, Id id) {
  const auto found = map.find(id);
  return found == map.end() ? nullptr : found->second.get();
}

}  // namespace chordd
