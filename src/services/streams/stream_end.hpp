#pragma once

#include <functional>
#include <string_view>

#include "chord/message.hpp"
#include "core/payload.hpp"
#include "core/result.hpp"

namespace chordd {

/// One program's end of a stream. Destroying it breaks the stream off, unless it was finished.
class StreamEnd {
 public:
  /// None is called from inside a call to the stream, or may destroy it.
  struct Reader {
    /// At the end that opened it: each recipient has accepted or failed.
    std::function<void(const chord::Receipt&)> opened;
    /// False leaves the bytes until `resume`.
    std::function<bool(const Payload&)> bytes;
    /// No more bytes will come.
    std::function<void(const Result<void>&)> ended;
    /// It may be `ready` again.
    std::function<void()> room;
    /// Each recipient has read to the end or has failed, so all further writes are discarded.
    std::function<void(const chord::Receipt&)> settled;
  };

  virtual ~StreamEnd() = default;

  /// False where the stream comes one way only.
  virtual bool writable() const = 0;
  /// While it is not, its program is to write no more.
  virtual bool ready() const = 0;
  virtual void write(std::string_view bytes) = 0;
  virtual void finish() = 0;
  virtual void resume() = 0;
  /// The program has read to the end.
  virtual void confirm() = 0;

  Reader reader;
};

}  // namespace chordd
