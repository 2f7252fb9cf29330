#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "chord/data.hpp"
#include "core/record_backend.hpp"
#include "core/ring_id.hpp"
#include "proto/replication.pb.h"

// How records are keyed, and how they travel.
namespace chordd {

namespace wire = chord::wire;

using WireRecords = google::protobuf::RepeatedPtrField<wire::Record>;

/// Records travel in batches that end once they have reached this size.
inline constexpr std::size_t batch_bytes = std::size_t{512} * 1024;
inline constexpr std::size_t heads_per_page = 512;
/// No version or ring time is later, so none can overflow.
inline constexpr std::uint64_t latest_time = std::uint64_t{1} << 62U;

std::string value_key(std::string_view key);
/// An annex holds what belongs to a queue but is no job. It is keyed and copied like a queue, and lies at the
/// same ID.
std::string failures_annex(std::string_view queue);
std::string results_annex(std::string_view queue, std::uint64_t batch);
/// The queue that an annex belongs to, or the queue itself.
std::string_view without_annex(std::string_view name);
RingId queue_position(std::string_view queue);
KeyRange queue_keys(std::string_view queue);
std::string job_key(std::string_view queue, const Version& id);
/// The name and the ID, if the key is of a queue or an annex.
std::optional<std::pair<std::string_view, Version>> split_queue_key(std::string_view key);
/// The same if it is a job's.
std::optional<std::pair<std::string_view, Version>> split_job_key(std::string_view key);
/// The key of the store, if the record's key is one.
std::optional<std::string_view> split_value_key(std::string_view key);
/// Of this peer's RangeTable. It lies beyond all_keys, so no release lists or copies it.
std::string range_table_key();

bool is_record_key(std::string_view key);
/// For a key that has passed is_record_key.
RingId position_of(std::string_view key);
KeyRange all_keys();
/// The keys of the arc (after, last], in one range or two.
std::vector<KeyRange> keys_of_arc(RingId after, RingId last);
/// For a range that does not wrap round.
KeyRange keys_of(RingRange range);
/// The ID at which a walk stands. Any bytes will do.
RingId cursor_position(std::string cursor);
/// The least key that is greater.
inline std::string key_after(const std::string& key) {
  return key + '\0';
}

inline Version version_of(const wire::Record& message) {
  return {message.time(), message.nonce()};
}

/// The key and the version alone.
void encode_head(const Record& record, wire::Record& message);
/// `now` is the disk's.
void encode_record(const Record& record, Duration now, wire::Record& message);
/// Empty if any of them is malformed.
std::optional<std::vector<Record>> decode_records(const WireRecords& messages, Duration now);

/// Notes in the record that it was written without its majority. That makes it a later version, if only just.
void note_provisional(Record& record);
bool is_provisional(const std::string& note);

inline bool is_page(const wire::Inspect& question) {
  return !question.before().empty();
}

inline wire::Consistency to_wire(chord::Consistency consistency) {
  return static_cast<wire::Consistency>(consistency);
}

/// What a later release may ask for is taken for the most that this one can give.
inline chord::Consistency from_wire(wire::Consistency consistency) {
  return wire::Consistency_IsValid(consistency) ? static_cast<chord::Consistency>(consistency)
                                                : chord::Consistency::Strict;
}

wire::Refusal to_refusal(const Error& error);
Error from_refusal(const wire::Refusal& refusal);

template <class Answer>
Answer refusing(const Error& error) {
  Answer answer;
  *answer.mutable_refusal() = to_refusal(error);
  return answer;
}

/// Makes a refusal an error like any other.
template <class Answer>
Result<Answer> unless_refused(const Result<Answer>& answer) {
  return answer && answer->has_refusal() ? from_refusal(answer->refusal()) : answer;
}

}  // namespace chordd
