#include "daemon/memory_reserve.hpp"

#include <malloc.h>
#include <sys/mman.h>

#include <cstdio>
#include <cstdlib>
#include <mutex>
#include <new>
#include <span>
#include <utility>

#include "core/limits.hpp"

namespace chordd {
namespace {

/// Memory that was freed is not always given back to the system, so a smaller reserve may have to do.
constexpr std::size_t largest_reserve = 64 * limits::mib;
constexpr std::size_t smallest_reserve = 4 * limits::mib;
constexpr Duration retry_pause = 1s;

// The handler takes no argument, and may run on any thread.
std::mutex reserve_mutex;
MemoryReserve* instance = nullptr;
std::span<char> reserve;
unsigned times_spent = 0;

bool set_aside() {
  const std::lock_guard lock(reserve_mutex);
  for (std::size_t size = largest_reserve; reserve.empty() && size >= smallest_reserve; size /= 2) {
    // What must be free besides, or the next message would spend the reserve again.
    const std::size_t headroom = size / 2;
    void* block = mmap(nullptr, size + headroom, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (block == MAP_FAILED) continue;
    reserve = {static_cast<char*>(block), size};
    munmap(reserve.data() + size, headroom);
  }
  return !reserve.empty();
}

/// True also if another thread has given it up since this one last asked.
bool give_up() {
  thread_local unsigned times_seen = 0;
  const std::lock_guard lock(reserve_mutex);
  if (!reserve.empty()) {
    munmap(reserve.data(), reserve.size());
    reserve = {};
    ++times_spent;
  }
  const bool news = times_seen != times_spent;
  times_seen = times_spent;
  return news;
}

}  // namespace

MemoryReserve::MemoryReserve(EventLoop& loop, const Log& log)
    : loop_(loop), log_(log), timer_(loop, [this] { recover(); }) {
  instance = this;
  set_aside();
  std::set_new_handler(on_failed_allocation);
}

MemoryReserve::~MemoryReserve() {
  std::set_new_handler(nullptr);
  give_up();
}

void MemoryReserve::on_failed_allocation() {
  if (give_up()) return instance->loop_.post([] { instance->on_spent(); });
  // Not every thread could catch an exception. What is on disk is safe without an orderly end.
  std::fputs("chordd: memory has run out\n", stderr);
  std::_Exit(1);
}

void MemoryReserve::on_spent() {
  if (shortage_.begins(loop_.now())) log_.warning("memory has run out; programs' data is refused for now");
  loop_.short_of_memory = true;
  timer_.after(retry_pause);
}

void MemoryReserve::recover() {
  malloc_trim(0);
  loop_.short_of_memory = !set_aside();
  if (loop_.short_of_memory) on_spent();
}

}  // namespace chordd
