#include "fuzz/garbler.hpp"

#include <google/protobuf/io/coded_stream.h>
#include <google/protobuf/io/zero_copy_stream_impl_lite.h>

namespace chordd::fuzz {
namespace {

namespace io = google::protobuf::io;

/// Protobuf's wire types, which are the lowest three bits of a tag.
enum Type : std::uint32_t { Varint = 0, Fixed64 = 1, Bytes = 2, Fixed32 = 5 };

constexpr std::size_t max_remembered = 256;
constexpr std::size_t max_text = 400;
constexpr int deepest = 4;

template <class T>
void remember(std::vector<T>& known, const T& value) {
  if (std::ranges::find(known, value) != known.end()) return;
  if (known.size() < max_remembered) {
    known.push_back(value);
  } else {
    known[std::hash<T>()(value) % known.size()] = value;
  }
}

}  // namespace

Garbler::Garbler() : numbers_{0}, texts_{""} {}

std::optional<std::vector<Garbler::Field>> Garbler::split(std::string_view message) {
  io::CodedInputStream in(reinterpret_cast<const std::uint8_t*>(message.data()),
                          static_cast<int>(message.size()));
  std::vector<Field> fields;
  while (static_cast<std::size_t>(in.CurrentPosition()) < message.size()) {
    Field& field = fields.emplace_back(Field{in.ReadTag()});
    std::uint32_t word = 0;
    const std::uint32_t type = field.tag & 7U;
    const bool read = type == Varint    ? in.ReadVarint64(&field.number)
                      : type == Fixed64 ? in.ReadLittleEndian64(&field.number)
                      : type == Fixed32 ? in.ReadLittleEndian32(&word)
                                        : type == Bytes && in.ReadVarint32(&word) && word <= message.size() &&
                                              in.ReadString(&field.bytes, static_cast<int>(word));
    if (!read || field.tag < 8) return std::nullopt;
    if (type == Fixed32) field.number = word;
  }
  return fields;
}

std::string Garbler::join(const std::vector<Field>& fields) {
  std::string message;
  io::StringOutputStream sink(&message);
  io::CodedOutputStream out(&sink);
  for (const auto& [tag, number, bytes] : fields) {
    const std::uint32_t type = tag & 7U;
    out.WriteTag(tag);
    if (type == Varint || type == Bytes) out.WriteVarint64(type == Bytes ? bytes.size() : number);
    if (type == Fixed64) out.WriteLittleEndian64(number);
    if (type == Fixed32) out.WriteLittleEndian32(static_cast<std::uint32_t>(number));
    if (type == Bytes) out.WriteString(bytes);
  }
  out.Trim();
  return message;
}

void Garbler::learn(std::string_view message, int depth) {
  for (const Field& field : split(message).value_or(std::vector<Field>())) {
    remember(numbers_, field.number);
    if (field.bytes.size() <= max_text) remember(texts_, field.bytes);
    if (depth < deepest) learn(field.bytes, depth + 1);
  }
}

std::string Garbler::garble(std::string_view message, Choices& choices, int depth) {
  auto fields = split(message);
  if (!fields || depth > deepest) {
    // Not protobuf, but what is inside a channel is: the simulator does not encrypt.
    std::string bytes(message);
    if (!bytes.empty()) choices.pick(bytes) = static_cast<char>(choices.below(256));
    return bytes;
  }
  const std::size_t change = choices.below(8);
  const bool adds = fields->empty() || change == 0;
  if (adds) {
    constexpr std::array types{Varint, Fixed64, Bytes, Fixed32};
    const auto number = static_cast<std::uint32_t>(1 + choices.below(11));
    fields->push_back({number << 3U | choices.pick(types)});
  }
  Field& field = adds ? fields->back() : choices.pick(*fields);
  if (change == 1) {
    fields->erase(fields->begin() + (&field - fields->data()));
  } else if (change == 2) {
    fields->push_back(field);
  } else if ((field.tag & 7U) == Bytes) {
    field.bytes = change > 3 ? garble(field.bytes, choices, depth + 1) : choices.pick(texts_);
  } else if (change == 3) {
    field.number = std::uint64_t{1} << choices.below(64);
    field.number -= choices.below(2);
  } else if (change == 4) {
    field.number = choices.below(256) - 8;
  } else {
    field.number = change == 5 ? field.number + choices.below(5) - 2 : choices.pick(numbers_);
  }
  return join(*fields);
}

}  // namespace chordd::fuzz
