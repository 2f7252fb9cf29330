#pragma once

#include <memory>

#include "chat/room.hpp"

namespace chordd::chat {

/// What the user sees of the room, and types into.
class Front {
 public:
  virtual ~Front() = default;

  /// Standard input can be read. False once it has ended.
  virtual bool read() = 0;
  virtual void resize() {}
  virtual void draw() = 0;
};

std::unique_ptr<Front> make_plain_front(Room& room);
/// Null if the terminal cannot do that.
std::unique_ptr<Front> make_full_screen(Room& room);

}  // namespace chordd::chat
