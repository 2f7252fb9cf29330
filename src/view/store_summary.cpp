#include "view/store_summary.hpp"

#include <fmt/core.h>

#include "view/words.hpp"

namespace chordd::view {
namespace {

using chord::RangeCondition;

std::string size_text(std::uint64_t bytes) {
  if (bytes < 1024) return fmt::format("{} B", bytes);
  const auto size = static_cast<double>(bytes);
  return size < 0x1p20 ? fmt::format("{:.1f} KiB", size / 0x1p10) : fmt::format("{:.1f} MiB", size / 0x1p20);
}

std::string share_text(double share) {
  return share < 0.01 ? "under 1%" : fmt::format("{:.0f}%", 100 * share);
}

}  // namespace

void StoreSummary::Sum::add(const chord::StoreRange& range) {
  share += (static_cast<double>(range.last - range.first) + 1) * 0x1p-64;
  keys += range.keys;
  jobs += range.jobs;
  bytes += range.bytes;
}

std::string StoreSummary::Sum::text() const {
  return fmt::format("{} and {}, {}", counted(keys, "key"), counted(jobs, "job"), size_text(bytes));
}

Json StoreSummary::Sum::json() const {
  return {{"keys", keys}, {"jobs", jobs}, {"bytes", bytes}, {"share", share}};
}

StoreSummary::StoreSummary(std::vector<chord::StoreRange> ranges) : ranges_(std::move(ranges)) {
  for (const chord::StoreRange& range : ranges_) {
    total_.add(range);
    provisional_writes_ += range.provisional_writes;
    by_condition_[range.condition].add(range);
    for (const std::string& name : range.holders) by_holder_[name].add(range);
    awaited_.insert(range.awaited.begin(), range.awaited.end());
    if (range.condition == RangeCondition::FirstRelease) first_release_owners_.insert(range.owner);
  }
}

StoreSummary::Sum StoreSummary::in(RangeCondition condition) const {
  const auto found = by_condition_.find(condition);
  return found == by_condition_.end() ? Sum() : found->second;
}

std::vector<Row> StoreSummary::rows() const {
  const bool whole = !lacks_majority() && first_release_owners_.empty();
  std::vector<Row> rows{{"held", (whole ? "" : "at least ") + total_.text()}};
  for (const auto& [condition, label] : {std::pair(RangeCondition::FewCopies, "under three copies"),
                                         {RangeCondition::Provisional, "answers provisionally"},
                                         {RangeCondition::Unreadable, "unreadable"}}) {
    const Sum sum = in(condition);
    // The ranges in the rows below have fewer than three copies too.
    const bool only_below = condition == RangeCondition::FewCopies && lacks_majority();
    const std::string none = only_below ? "only what the next two rows show" : "nothing";
    rows.push_back({label, by_condition_.contains(condition) ? fmt::format("{} of the ring; at hand are {}",
                                                                           share_text(sum.share), sum.text())
                                                             : none});
  }
  if (provisional_writes_ > 0)
    rows.push_back({"provisional writes",
                    fmt::format("{}, to be merged when the majority is back", provisional_writes_)});
  if (!first_release_owners_.empty()) {
    rows.push_back(
        {"first release", fmt::format("{} of the ring behaves as in release 0.1 until the older super peers "
                                      "are upgraded; its owners are {}",
                                      share_text(in(RangeCondition::FirstRelease).share),
                                      joined({first_release_owners_.begin(), first_release_owners_.end()}))});
  }
  if (!awaited_.empty()) rows.push_back({"waiting for", joined({awaited_.begin(), awaited_.end()})});
  return rows;
}

std::vector<Row> StoreSummary::holder_rows() const {
  if (by_holder_.empty()) return {};
  std::vector<Row> rows{{"HOLDER", "OF THE RING", "KEYS", "JOBS", "SIZE"}};
  for (const auto& [name, sum] : by_holder_)
    rows.push_back({name, share_text(sum.share), std::to_string(sum.keys), std::to_string(sum.jobs),
                    size_text(sum.bytes)});
  return rows;
}

Json StoreSummary::json() const {
  Json object{{"keys", total_.keys}, {"jobs", total_.jobs}, {"bytes", total_.bytes}};
  for (const RangeCondition each : {RangeCondition::FewCopies, RangeCondition::Provisional,
                                    RangeCondition::Unreadable, RangeCondition::FirstRelease})
    object["conditions"][std::string(word_for(each))] = in(each).json();
  object["provisional_writes"] = provisional_writes_;
  object["awaited"] = awaited_;
  object["holders"] = Json::array();
  for (const auto& [name, sum] : by_holder_) {
    Json holder{{"name", name}};
    holder.update(sum.json());
    object["holders"].push_back(std::move(holder));
  }
  object["ranges"] = Json::array();
  for (const chord::StoreRange& each : ranges_) {
    object["ranges"].push_back({{"first", ring_id_text(each.first)},
                                {"last", ring_id_text(each.last)},
                                {"owner", each.owner},
                                {"condition", word_for(each.condition)},
                                {"holders", each.holders},
                                {"awaited", each.awaited},
                                {"keys", each.keys},
                                {"jobs", each.jobs},
                                {"bytes", each.bytes}});
  }
  return object;
}

}  // namespace chordd::view
