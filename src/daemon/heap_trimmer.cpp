#include "daemon/heap_trimmer.hpp"

#include <malloc.h>

#include <utility>

#include "core/limits.hpp"

namespace chordd {
namespace {
constexpr Duration between_trims = 10s;
}  // namespace

HeapTrimmer::HeapTrimmer(EventLoop& loop) : loop_(loop), timer_(loop, [this] { trim(); }) {
  mallopt(M_MMAP_THRESHOLD, limits::mib);
  mallopt(M_TRIM_THRESHOLD, 4 * limits::mib);
  timer_.after(between_trims);
}

void HeapTrimmer::trim() {
  // Assigning an empty string would keep the capacity.
  std::exchange(loop_.buffers(), {});
  malloc_trim(0);
  timer_.after(between_trims);
}

}  // namespace chordd
