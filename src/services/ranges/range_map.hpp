#pragma once

#include <algorithm>
#include <iterator>
#include <map>
#include <vector>

#include "core/ring_id.hpp"

namespace chordd {

inline constexpr RingRange whole_ring{RingId{}, RingId{UINT64_MAX}};

/// The range itself, or its two parts in ring order if it wraps round.
inline std::vector<RingRange> unwrapped(RingRange range) {
  if (range.first <= range.last) return {range};
  return {{range.first, whole_ring.last}, {whole_ring.first, range.last}};
}

/// For ranges that do not wrap round.
inline bool overlap(RingRange one, RingRange other) {
  return one.first <= other.last && other.first <= one.last;
}

/// A value for every ring ID. Neighbouring IDs with equal values form one piece, which never wraps round.
template <class Value>
class RangeMap {
 public:
  struct Piece {
    RingRange range;
    Value value;
  };

  const Value& at(RingId id) const { return std::prev(values_.upper_bound(id))->second; }

  /// Of the piece in which the ID lies.
  RingRange range_at(RingId id) const {
    const auto next = values_.upper_bound(id);
    return {std::prev(next)->first, next == values_.end() ? whole_ring.last : next->first - 1};
  }

  /// In ring order, and cut to the range.
  std::vector<Piece> pieces(RingRange range) const {
    std::vector<Piece> found;
    for (const RingRange part : unwrapped(range)) {
      for (RingId first = part.first;; first = found.back().range.last + 1) {
        found.push_back({{first, std::min(range_at(first).last, part.last)}, at(first)});
        if (found.back().range.last == part.last) break;
      }
    }
    return found;
  }

  /// Applies `change` to the value of each piece in the range, and returns whether any is new.
  template <class Change>
  bool update(RingRange range, const Change& change) {
    bool changed = false;
    for (Piece& piece : pieces(range)) {
      change(piece.value);
      if (piece.value == at(piece.range.first)) continue;
      assign(piece.range, piece.value);
      changed = true;
    }
    return changed;
  }

  /// For a range that does not wrap round.
  void assign(RingRange range, const Value& value) {
    const RingId beyond = range.last + 1;
    if (range.last != whole_ring.last) values_.emplace(beyond, at(beyond));
    values_.erase(values_.lower_bound(range.first), values_.upper_bound(range.last));
    values_.emplace(range.first, value);
    merge_at(beyond);
    merge_at(range.first);
  }

  std::size_t size() const { return values_.size(); }

 private:
  void merge_at(RingId first) {
    if (first != whole_ring.first && at(first - 1) == at(first)) values_.erase(first);
  }

  /// By the first ID of each piece.
  std::map<RingId, Value> values_{{whole_ring.first, Value()}};
};

}  // namespace chordd
