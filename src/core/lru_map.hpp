#pragma once

#include <cstddef>
#include <list>
#include <unordered_map>
#include <utility>

namespace chordd {

/// A map of bounded size that makes room by forgetting the entry least recently obtained.
template <class Key, class Value, class Hash = std::hash<Key>>
class LruMap {
 public:
  explicit LruMap(std::size_t capacity) : capacity_(capacity) {}

  Value* find(const Key& key) {
    const auto found = index_.find(key);
    return found == index_.end() ? nullptr : &found->second->second;
  }

  /// The entry for the key, made if need be, and now the most recent.
  Value& obtain(const Key& key) {
    if (const auto found = index_.find(key); found != index_.end()) {
      entries_.splice(entries_.begin(), entries_, found->second);
    } else {
      if (entries_.size() == capacity_) erase(Key(entries_.back().first));
      entries_.emplace_front(key, Value{});
      index_.emplace(key, entries_.begin());
    }
    return entries_.front().second;
  }

  void erase(const Key& key) {
    const auto found = index_.find(key);
    if (found == index_.end()) return;
    entries_.erase(found->second);
    index_.erase(found);
  }

  std::size_t size() const { return entries_.size(); }
  /// Most recent first.
  auto begin() { return entries_.begin(); }
  auto end() { return entries_.end(); }

 private:
  using Entries = std::list<std::pair<Key, Value>>;

  std::size_t capacity_;
  Entries entries_;
  std::unordered_map<Key, typename Entries::iterator, Hash> index_;
};

}  // namespace chordd
