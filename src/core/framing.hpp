#pragma once

#include <array>
#include <cstddef>
#include <functional>
#include <list>
#include <string>
#include <string_view>

#include "core/payload.hpp"
#include "core/transport.hpp"

// A frame is a 32-bit header length, the header and the payload. It travels in records, each led by 32 bits:
// two for its type (whole frame, piece, last piece) and thirty for its length. Numbers are big-endian. Whole
// frames may come between the pieces of another; that is how upkeep overtakes a large message.
namespace chordd {

/// Appends a frame as one record.
void append_frame(std::string& out, std::string_view header, std::string_view payload);
/// All of it that comes before the payload.
void append_frame_start(std::string& out, std::string_view header, std::size_t payload_size);

class FrameReader {
 public:
  /// Returns whether to read on.
  using Handler = std::function<bool(std::string_view header, const Payload& payload)>;

  explicit FrameReader(std::size_t largest_frame) : largest_frame_(largest_frame) {}

  /// Takes effect from the next frame, also when called by the handler.
  void set_largest_frame(std::size_t bytes) { largest_frame_ = bytes; }
  /// After an error the stream is of no more use.
  Result<void> feed(std::string_view bytes, const Handler& handler);

 private:
  std::size_t largest_frame_;
  std::string partial_record_;
  std::string pieces_;
};

/// What waits to be written to one connection.
class SendQueue {
 public:
  /// Without `cut`, every frame is one record.
  explicit SendQueue(bool cut) : cut_(cut) {}

  /// False if the lane is full.
  bool push(Lane lane, std::string_view header, const Payload& payload);
  /// Appends whole records, upkeep first, until `out` has reached the budget or nothing is left.
  void take(std::string& out, std::size_t budget);
  bool empty() const { return lanes_[0].chunks.empty() && lanes_[1].chunks.empty(); }
  std::size_t bytes(Lane lane) const { return lanes_[static_cast<std::size_t>(lane)].bytes; }

 private:
  /// Either finished records, of which the last may end in the payload, or the rest of one frame that is to
  /// be cut as it leaves.
  struct Chunk {
    std::string bytes;
    Payload payload;
    bool to_cut = false;
  };

  struct Queue {
    std::list<Chunk> chunks;
    std::size_t bytes = 0;
  };

  static void take_piece(Queue& queue, std::string& out);

  bool cut_;
  std::array<Queue, 2> lanes_;
};

}  // namespace chordd
