#pragma once

#include <span>

#include <optional>
#include "core/result.hpp"
#include "net/descriptor.hpp"

namespace chordd::ports {

/// This host's side of a connection: one socket, or standard input and output. No call blocks. Their modes
/// are left alone, since other programs may share them.
class LocalEnd {
 public:
  /// Until `end_in_good_order`, closing it resets the connection, even if the process is killed.
  explicit LocalEnd(Descriptor socket);
  static LocalEnd standard() { return {}; }

  bool is_standard() const { return !socket_; }
  int input() const { return socket_ ? socket_.get() : STDIN_FILENO; }
  int output() const { return socket_ ? socket_.get() : STDOUT_FILENO; }
  /// Zero at the end, and empty if there is nothing for now.
  Result<std::optional<std::size_t>> read(std::span<char> buffer) const;
  /// How much it has taken.
  Result<std::size_t> write(std::string_view bytes) const;
  void finish_output() const;
  /// Why poll has reported an error.
  Error failure() const;
  void end_in_good_order() const;

 private:
  LocalEnd();

  Descriptor socket_;
  bool input_is_socket_ = true;
  bool output_is_socket_ = true;
};

}  // namespace chordd::ports
