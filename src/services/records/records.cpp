#include "services/records/records.hpp"

#include <algorithm>

#include "core/digest.hpp"
#include "core/limits.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::size_t word = 8;
constexpr char value_mark = 'k';
constexpr char job_mark = 'q';
constexpr std::size_t max_note = 64;
constexpr std::size_t max_refusal = 600;

std::string big_endian(std::uint64_t value) {
  std::string bytes(word, '\0');
  for (std::size_t i = word; i > 0; --i, value >>= 8U) bytes[i - 1] = static_cast<char>(value);
  return bytes;
}

std::string queue_prefix(std::string_view queue) {
  return big_endian(queue_position(queue).value).append(1, job_mark).append(queue);
}

/// Above every key at that ID.
std::string beyond(RingId id) {
  return big_endian(id.value) + '\xff';
}

}  // namespace

std::string value_key(std::string_view key) {
  return big_endian(RingId::of(key).value).append(1, value_mark).append(key);
}

std::string failures_annex(std::string_view queue) {
  return fmt::format("{}@failures", queue);
}

std::string results_annex(std::string_view queue, std::uint64_t batch) {
  return fmt::format("{}@{:016x}", queue, batch);
}

std::string_view without_annex(std::string_view name) {
  return name.substr(0, name.find('@'));
}

RingId queue_position(std::string_view queue) {
  return RingId::of(std::string("queue ").append(without_annex(queue)));
}

KeyRange queue_keys(std::string_view queue) {
  const std::string prefix = queue_prefix(queue);
  return {prefix + '\0', prefix + '\1'};
}

std::string job_key(std::string_view queue, const Version& id) {
  return queue_prefix(queue) + '\0' + big_endian(id.time) + big_endian(id.nonce);
}

std::optional<std::pair<std::string_view, Version>> split_queue_key(std::string_view key) {
  if (key.size() <= 3 * word + 2 || key[word] != job_mark) return std::nullopt;
  const std::string_view id = key.substr(key.size() - 2 * word);
  return std::pair(key.substr(word + 1, key.size() - 3 * word - 2),
                   Version{leading_bits(id), leading_bits(id.substr(word))});
}

std::optional<std::pair<std::string_view, Version>> split_job_key(std::string_view key) {
  const auto parts = split_queue_key(key);
  return parts && without_annex(parts->first) == parts->first ? parts : std::nullopt;
}

std::optional<std::string_view> split_value_key(std::string_view key) {
  return key.size() > word + 1 && key[word] == value_mark ? std::optional(key.substr(word + 1))
                                                          : std::nullopt;
}

std::string range_table_key() {
  return all_keys().before + "ranges";
}

bool is_record_key(std::string_view key) {
  // Records of kinds that a later version adds are kept like any other.
  return key.size() > word + 1 && key.size() <= word + 1 + limits::key && key[word] != '\xff';
}

RingId position_of(std::string_view key) {
  return {leading_bits(key)};
}

KeyRange all_keys() {
  return {{}, beyond(RingId{} - 1)};
}

std::vector<KeyRange> keys_of_arc(RingId after, RingId last) {
  if (after < last) return {{beyond(after), beyond(last)}};
  return {{{}, beyond(last)}, {beyond(after), all_keys().before}};
}

KeyRange keys_of(RingRange range) {
  return {big_endian(range.first.value),
          range.last.value == UINT64_MAX ? all_keys().before : big_endian(range.last.value + 1)};
}

RingId cursor_position(std::string cursor) {
  cursor.resize(word);
  return position_of(cursor);
}

void note_provisional(Record& record) {
  wire::RecordNote note;
  note.set_provisional(true);
  // Fields that are appended to a message become part of it.
  if (const std::string more = note.SerializeAsString(); record.note.size() + more.size() <= max_note)
    record.note += more;
  ++record.version.nonce;
}

bool is_provisional(const std::string& note) {
  wire::RecordNote parsed;
  return !note.empty() && parsed.ParseFromString(note) && parsed.provisional();
}

void encode_head(const Record& record, wire::Record& message) {
  message.set_key(record.key);
  message.set_time(record.version.time);
  message.set_nonce(record.version.nonce);
}

void encode_record(const Record& record, Duration now, wire::Record& message) {
  encode_head(record, message);
  message.set_dead(record.tombstone || record.expires <= now);
  if (record.expires != Record::forever) message.set_life_ms(whole_ms<std::int64_t>(record.expires - now));
  message.set_note(record.note);
  if (message.dead()) return;
  message.set_value(record.value.view().data(), record.value.size());
}

std::optional<std::vector<Record>> decode_records(const WireRecords& messages, Duration now) {
  const auto max_ms = whole_ms<std::int64_t>(limits::max_life);
  std::vector<Record> records;
  for (const wire::Record& each : messages) {
    if (!is_record_key(each.key()) || each.time() >= latest_time || each.note().size() > max_note ||
        each.value().size() > (each.dead() ? 0 : limits::largest_message)) {
      return std::nullopt;
    }
    const std::chrono::milliseconds life(std::clamp(each.life_ms(), -max_ms, each.dead() ? 0 : max_ms));
    records.push_back({each.key(), version_of(each), each.dead(),
                       each.has_life_ms() || each.dead() ? now + life : Record::forever, each.note(),
                       each.value().size(), Payload(each.value())});
  }
  return records;
}

wire::Refusal to_refusal(const Error& error) {
  wire::Refusal refusal;
  if (error.code == ErrorCode::Overloaded) refusal.set_reason(wire::Refusal::FULL);
  if (error.code == ErrorCode::Unreachable || error.code == ErrorCode::TimedOut)
    refusal.set_reason(wire::Refusal::NO_QUORUM);
  refusal.set_text(error.message);
  return refusal;
}

Error from_refusal(const wire::Refusal& refusal) {
  const ErrorCode code = refusal.reason() == wire::Refusal::FULL        ? ErrorCode::Overloaded
                         : refusal.reason() == wire::Refusal::NO_QUORUM ? ErrorCode::Unreachable
                                                                        : ErrorCode::Failed;
  return {code, escape(refusal.text().substr(0, max_refusal))};
}

}  // namespace chordd
