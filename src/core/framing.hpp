#pragma once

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

/// Decides which data may overtake what waits in the background lane of one link. When some may not, all that
/// waits there moves to the end of the data lane. So the background is never starved, and no two frames are
/// in pieces at once.
class RightOfWay {
 public:
  /// For a frame of data, while the background lane is not empty.
  bool may_overtake(std::size_t frame_size);
  /// The background lane is empty, and is about to get a frame.
  void reset() { overtaken_by_ = 0; }

 private:
  std::size_t overtaken_by_ = 0;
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
  bool empty() const { return control_.chunks.empty() && data_.chunks.empty() && background_.chunks.empty(); }
  /// What counts against the lane's bound.
  std::size_t bytes(Lane lane) const {
    return lane == Lane::Control ? control_.bytes : data_.bytes + background_.bytes;
  }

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

  Queue& queue_for(Lane lane, std::size_t frame_size);
  static void take_piece(Queue& queue, std::string& out);

  bool cut_;
  Queue control_;
  Queue data_;
  Queue background_;
  RightOfWay right_of_way_;
};

}  // namespace chordd
