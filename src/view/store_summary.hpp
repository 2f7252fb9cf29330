#pragma once

#include <map>
#include <set>

#include "chord/data.hpp"
#include "view/json.hpp"
#include "view/table.hpp"

namespace chordd::view {

/// The ranges of a store, added up.
class StoreSummary {
 public:
  explicit StoreSummary(std::vector<chord::StoreRange> ranges);

  bool unreadable() const { return by_condition_.contains(chord::RangeCondition::Unreadable); }
  bool lacks_majority() const {
    return unreadable() || by_condition_.contains(chord::RangeCondition::Provisional);
  }
  const std::set<std::string>& awaited() const { return awaited_; }
  /// What is held, and what is amiss: a label and a text each.
  std::vector<Row> rows() const;
  /// With a heading.
  std::vector<Row> holder_rows() const;
  Json json() const;

 private:
  struct Sum {
    void add(const chord::StoreRange& range);
    std::string text() const;
    Json json() const;

    /// Of the ring, and so of all keys that there may be.
    double share = 0;
    std::uint64_t keys = 0;
    std::uint64_t jobs = 0;
    std::uint64_t bytes = 0;
  };

  Sum in(chord::RangeCondition condition) const;

  std::vector<chord::StoreRange> ranges_;
  Sum total_;
  std::uint64_t provisional_writes_ = 0;
  std::map<chord::RangeCondition, Sum> by_condition_;
  std::map<std::string, Sum> by_holder_;
  std::set<std::string> awaited_;
  std::set<std::string> first_release_owners_;
};

}  // namespace chordd::view
