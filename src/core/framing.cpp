#include "core/framing.hpp"

#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>

#include "core/limits.hpp"

namespace chordd {
namespace {

enum class Fragment : std::uint32_t { Whole, Piece, LastPiece };

constexpr std::size_t word = 4;
constexpr unsigned type_shift = 30;
constexpr std::size_t max_reserved = 132 * limits::kib;
constexpr std::size_t piece_size = 16 * limits::kib - word;
constexpr std::size_t largest_uncut = limits::bundle + 2 * limits::kib;
/// As much as one batch of records, so that other traffic cannot hold a copy up for long.
constexpr std::size_t max_overtaking = 512 * limits::kib;

void append_word(std::string& out, std::size_t value) {
  const std::array bytes{static_cast<char>(value >> 24U), static_cast<char>(value >> 16U),
                         static_cast<char>(value >> 8U), static_cast<char>(value)};
  out.append(bytes.data(), bytes.size());
}

std::uint32_t read_word(std::string_view bytes) {
  std::uint32_t value = 0;
  for (const char byte : bytes.substr(0, word)) value = value << 8U | static_cast<unsigned char>(byte);
  return value;
}

/// Including its leading word; or just that word's size, while it is not all there.
std::size_t record_size(std::string_view bytes) {
  return bytes.size() < word ? word : word + (read_word(bytes) & ((1U << type_shift) - 1));
}

Error malformed(std::string_view why) {
  return make_error(ErrorCode::Failed, "malformed frame: {}", why);
}

}  // namespace

void append_frame_start(std::string& out, std::string_view header, std::size_t payload_size) {
  append_word(out, word + header.size() + payload_size);
  append_word(out, header.size());
  out.append(header);
}

void append_frame(std::string& out, std::string_view header, std::string_view payload) {
  append_frame_start(out, header, payload.size());
  out.append(payload);
}

Result<void> FrameReader::feed(std::string_view bytes, const Handler& handler) {
  while (!bytes.empty()) {
    const std::size_t size = record_size(partial_record_.empty() ? bytes : partial_record_);
    if (size - word > largest_frame_) return malformed("it is too large");
    Payload record;
    if (partial_record_.empty() && size <= bytes.size()) {
      record = Payload::borrow(bytes.substr(0, size));
      bytes.remove_prefix(size);
    } else {
      const std::string_view more = bytes.substr(0, size - partial_record_.size());
      // Not more than this on the word of a length alone.
      partial_record_.reserve(std::min(size, max_reserved));
      partial_record_.append(more);
      bytes.remove_prefix(more.size());
      if (record_size(partial_record_) - word > largest_frame_) return malformed("it is too large");
      if (partial_record_.size() < record_size(partial_record_)) continue;
      record = Payload(std::exchange(partial_record_, {}));
    }

    const Fragment type{read_word(record.view()) >> type_shift};
    Payload frame = record.from(word);
    if (type > Fragment::LastPiece) return malformed("unknown type of record");
    if (type != Fragment::Whole) {
      if (pieces_.size() + frame.size() > largest_frame_) return malformed("it is too large");
      if (pieces_.empty()) pieces_.reserve(max_reserved);
      pieces_.append(frame.view());
      if (type == Fragment::Piece) continue;
      // Whoever keeps the frame counts only its size against a bound.
      if (pieces_.size() < pieces_.capacity() / 2) pieces_.shrink_to_fit();
      frame = Payload(std::exchange(pieces_, {}));
    }
    const std::size_t header_size = read_word(frame.view());
    if (frame.size() < word + header_size) return malformed("its header is longer than itself");
    if (!handler(frame.view().substr(word, header_size), frame.from(word + header_size))) break;
  }
  return {};
}

bool RightOfWay::may_overtake(std::size_t frame_size) {
  overtaken_by_ += frame_size;
  return frame_size <= largest_uncut && overtaken_by_ <= max_overtaking;
}

SendQueue::Queue& SendQueue::queue_for(Lane lane, std::size_t frame_size) {
  if (lane == Lane::Control) return control_;
  if (lane == Lane::Background) {
    if (background_.chunks.empty()) right_of_way_.reset();
    return background_;
  }
  if (!background_.chunks.empty() && !right_of_way_.may_overtake(frame_size)) {
    data_.chunks.splice(data_.chunks.end(), background_.chunks);
    data_.bytes += std::exchange(background_.bytes, 0);
  }
  return data_;
}

bool SendQueue::push(Lane lane, std::string_view header, const Payload& payload) {
  const std::size_t size = word + header.size() + payload.size();
  if (size > limits::frame || bytes(lane) + size > limits::link_queue) return false;
  Queue& queue = queue_for(lane, size);
  if (cut_ && lane != Lane::Control && size > largest_uncut) {
    Chunk& chunk = queue.chunks.emplace_back(Chunk{{}, payload.owned(), true});
    append_word(chunk.bytes, header.size());
    chunk.bytes.append(header);
    queue.bytes += size;
    return true;
  }
  if (size > piece_size && payload.shared()) {
    append_frame_start(queue.chunks.emplace_back(Chunk{{}, payload}).bytes, header, payload.size());
    queue.bytes += word + size;
    return true;
  }
  const bool fits = !queue.chunks.empty() && !queue.chunks.back().to_cut &&
                    queue.chunks.back().payload.size() == 0 &&
                    queue.chunks.back().bytes.size() + size <= piece_size;
  Chunk& chunk = fits ? queue.chunks.back() : queue.chunks.emplace_back();
  if (!fits) chunk.bytes.reserve(word + size);
  append_frame(chunk.bytes, header, payload.view());
  queue.bytes += word + size;
  return true;
}

void SendQueue::take(std::string& out, std::size_t budget) {
  for (Queue* const lane : {&control_, &data_, &background_}) {
    Queue& queue = *lane;
    while (!queue.chunks.empty() && out.size() < budget) {
      if (queue.chunks.front().to_cut) {
        take_piece(queue, out);
        continue;
      }
      const Chunk& chunk = queue.chunks.front();
      out.append(chunk.bytes).append(chunk.payload.view());
      queue.bytes -= chunk.bytes.size() + chunk.payload.size();
      queue.chunks.pop_front();
    }
  }
}

void SendQueue::take_piece(Queue& queue, std::string& out) {
  Chunk& chunk = queue.chunks.front();
  const std::size_t left = chunk.bytes.size() + chunk.payload.size();
  const std::size_t size = std::min(left, piece_size);
  const std::size_t of_header = std::min(size, chunk.bytes.size());
  const Fragment type = size == left ? Fragment::LastPiece : Fragment::Piece;
  append_word(out, static_cast<std::uint32_t>(type) << type_shift | size);
  out.append(chunk.bytes, 0, of_header).append(chunk.payload.view().substr(0, size - of_header));
  chunk.bytes.erase(0, of_header);
  chunk.payload = chunk.payload.from(size - of_header);
  queue.bytes -= size;
  if (type == Fragment::LastPiece) queue.chunks.pop_front();
}

}  // namespace chordd
