#include "cli/input.hpp"

#include <poll.h>
#include <unistd.h>

#include <cstring>

namespace chordd::cli {
namespace {

/// For a descriptor that somebody else has made non-blocking.
bool try_again(int descriptor, short events) {
  pollfd watched{descriptor, events, 0};
  return errno == EINTR || (errno == EAGAIN && poll(&watched, 1, -1) != 0);
}

}  // namespace

chord::Result<std::string_view> read_block(int descriptor, std::vector<char>& block) {
  block.resize(std::size_t{128} * 1024);
  for (;;) {
    const ssize_t size = read(descriptor, block.data(), block.size());
    if (size >= 0) return std::string_view(block.data(), static_cast<std::size_t>(size));
    if (!try_again(descriptor, POLLIN))
      return chord::Error{chord::ErrorCode::Failed,
                          std::string("cannot read the input: ") + std::strerror(errno)};
  }
}

bool write_all(int descriptor, std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t size = write(descriptor, bytes.data(), bytes.size());
    if (size < 0 && !try_again(descriptor, POLLOUT)) return false;
    if (size > 0) bytes.remove_prefix(static_cast<std::size_t>(size));
  }
  return true;
}

bool read_exactly(int descriptor, std::size_t size, std::string& bytes) {
  bytes.resize(size);
  for (std::size_t filled = 0; filled < size;) {
    const ssize_t got = read(descriptor, bytes.data() + filled, size - filled);
    if (got == 0 || (got < 0 && !try_again(descriptor, POLLIN))) return false;
    if (got > 0) filled += static_cast<std::size_t>(got);
  }
  return true;
}

chord::Result<void> read_payloads(const Arguments& arguments, std::size_t largest, const Take& take,
                                  const std::function<bool()>& pause) {
  if (arguments.text) {
    take(*arguments.text);
    return {};
  }
  std::string pending;
  std::vector<char> block;
  while (pending.size() <= largest) {
    if (pause && !pause()) return {};
    const auto bytes = read_block(STDIN_FILENO, block);
    if (!bytes) return bytes.error();
    if (bytes->empty()) break;
    std::size_t searched = pending.size();
    pending.append(*bytes);
    std::size_t start = 0;
    for (std::size_t end = 0; arguments.lines && (end = pending.find('\n', searched)) != std::string::npos;) {
      if (!take(std::string_view(pending).substr(start, end - start))) return {};
      searched = start = end + 1;
    }
    pending.erase(0, start);
  }
  if (!arguments.lines || !pending.empty()) take(pending);
  return {};
}

chord::Result<std::string> read_payload(const Arguments& arguments, std::size_t largest) {
  std::string whole;
  const auto read = read_payloads(arguments, largest, [&](std::string_view payload) {
    whole = payload;
    return true;
  });
  if (!read) return read.error();
  return whole;
}

}  // namespace chordd::cli
