#pragma once

#include <chrono>
#include <memory>
#include <string>
#include <string_view>

#include "chord/message.hpp"
#include "chord/result.hpp"

namespace chord {

/// Bytes of any length between two programs, in both directions; or from one program to several.
/// Node::open_stream and Node::accept make it.
///
/// One thread may read while another writes. It may outlive its Node. Destroying it before `finish` breaks it
/// off, which the other end is told. Any call fails with Unreachable once the other end has gone or has been
/// silent for channel.timeout, and with NoDaemon once this end's peer has gone.
class Stream {
 public:
  Stream(Stream&&) noexcept;
  Stream& operator=(Stream&&) noexcept;
  ~Stream();

  /// Blocks while the other end is behind. With several recipients it fails only when all have.
  Result<void> write(std::string_view bytes);
  /// Tells the other end that no more will be written.
  Result<void> finish();
  /// The next bytes; empty at the end, which the other end then learns has been reached. With a wait of zero
  /// it does not block. Fails with TimedOut if there are none in time.
  Result<std::string> read(std::chrono::milliseconds wait = forever);
  /// Finishes, reads and discards until the other end has finished too, and waits until each recipient has
  /// read to the end or has failed.
  Receipt close();

  /// False at the receiving ends of a stream to several, which cannot write.
  bool writable() const;

 private:
  friend class Node;
  struct State;

  explicit Stream(std::unique_ptr<State> state);

  std::unique_ptr<State> state_;
};

}  // namespace chord
