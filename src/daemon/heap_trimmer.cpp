#include "daemon/heap_trimmer.hpp"

#include <malloc.h>

#include <utility>

#include "core/limits.hpp"

namespace chordd {
namespace {
constexpr Duration between_trims = 10s;
}  // namespace

HeapTrimmer::HeapTrimmer(EventLoop& loop, std::function<void()> release)
    : loop_(loop), release_(std::move(release)), timer_(loop, [this] { trim(); }) {
  // malloc_trim leaves the top of any other arena as it is, such as that of the thread that writes to the
  // disk.
  mallopt(M_ARENA_MAX, 1);
  mallopt(M_MMAP_THRESHOLD, limits::mib);
  mallopt(M_TRIM_THRESHOLD, 4 * limits::mib);
  timer_.after(between_trims);
}

void HeapTrimmer::trim() {
  release_();
  // Assigning an empty string would keep the capacity.
  std::exchange(loop_.buffers(), {});
  malloc_trim(0);
  timer_.after(between_trims);
}

}  // namespace chordd
