#include "daemon/memory_reserve.hpp"

#include <malloc.h>
#include <sys/mman.h>

#include <atomic>
#include <new>

#include "core/limits.hpp"

namespace chordd {
namespace {

constexpr std::size_t reserve_size = 64 * limits::mib;
/// What must be free besides, or the next message would spend the reserve again.
constexpr std::size_t headroom = 16 * limits::mib;
constexpr Duration retry_pause = 1s;

// The handler takes no argument, and may run on any thread.
std::atomic<MemoryReserve*> instance = nullptr;
std::atomic<char*> reserve = nullptr;

bool set_aside() {
  void* block =
      mmap(nullptr, reserve_size + headroom, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (block == MAP_FAILED) return false;
  munmap(static_cast<char*>(block) + reserve_size, headroom);
  reserve = static_cast<char*>(block);
  return true;
}

bool give_up() {
  char* block = reserve.exchange(nullptr);
  return block != nullptr && munmap(block, reserve_size) == 0;
}

}  // namespace

MemoryReserve::MemoryReserve(EventLoop& loop, const Log& log)
    : loop_(loop), log_(log), timer_(loop, [this] { recover(); }) {
  instance = this;
  if (set_aside()) std::set_new_handler(on_failed_allocation);
}

MemoryReserve::~MemoryReserve() {
  std::set_new_handler(nullptr);
  give_up();
}

void MemoryReserve::on_failed_allocation() {
  if (!give_up()) throw std::bad_alloc();
  instance.load()->loop_.post([] { instance.load()->on_spent(); });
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
