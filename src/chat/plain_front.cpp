#include <unistd.h>

#include <array>
#include <cstdio>

#include "chat/front.hpp"

namespace chordd::chat {
namespace {

/// Longer than any line that can be sent, so that one which is cut here is still refused.
constexpr std::size_t max_line = 65'536;

class PlainFront final : public Front {
 public:
  explicit PlainFront(Room& room) : room_(room) {}

  bool read() override {
    std::array<char, 4096> bytes{};
    const ssize_t size = ::read(STDIN_FILENO, bytes.data(), bytes.size());
    if (size < 0 && (errno == EINTR || errno == EAGAIN)) return true;
    for (const char byte : size > 0 ? std::string_view(bytes.data(), static_cast<std::size_t>(size)) : "\n") {
      if (byte != '\n') {
        if (line_.size() < max_line) line_ += byte;
        continue;
      }
      if (line_.ends_with('\r')) line_.pop_back();
      room_.enter(std::exchange(line_, {}));
    }
    return size > 0;
  }

  void draw() override {
    for (const Line& line : room_.take_lines()) std::puts((line.heading() + line.text).c_str());
    if (std::fflush(stdout) == 0) return;
    if (errno != EPIPE) throw std::runtime_error("cannot write to standard output");
    room_.interrupt();
  }

 private:
  Room& room_;
  std::string line_;
};

}  // namespace

std::unique_ptr<Front> make_plain_front(Room& room) {
  return std::make_unique<PlainFront>(room);
}

}  // namespace chordd::chat
