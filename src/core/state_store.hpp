#pragma once

#include <map>
#include <optional>
#include <string>

#include "core/result.hpp"

namespace chordd {

/// The few small values that a peer remembers across restarts. This base keeps them in memory alone.
class StateStore {
 public:
  /// State with this key must not be opened by a release that would let revoked peers in again.
  static constexpr const char* shuts_peers_out = "roster shuts peers out";

  virtual ~StateStore() = default;

  /// Empty if there is none.
  std::string load(const std::string& key) const {
    const auto found = values_.find(key);
    return found == values_.end() ? std::string() : found->second;
  }

  /// Never blocks; the value reaches the disk a moment later.
  void save(const std::string& key, const std::string& value) {
    if (load(key) == value) return;
    values_[key] = value;
    persist(key, value);
  }

  /// Why values do not reach the disk for now.
  virtual std::optional<Error> trouble() const { return std::nullopt; }

 protected:
  virtual void persist(const std::string& /*key*/, const std::string& /*value*/) {}

  std::map<std::string, std::string> values_;
};

}  // namespace chordd
