// Has the workers on the queue "ranges" count the primes below a limit.
#include <chord/node.hpp>
#include <iostream>
#include <set>
#include <sstream>

namespace {

chord::Result<std::uint64_t> tally(chord::Node& node, std::uint64_t limit) {
  std::set<std::string> open;
  for (std::uint64_t i = 0; i < 100; ++i)
    open.insert(std::to_string(limit * i / 100) + " " + std::to_string(limit * (i + 1) / 100));
  if (const auto pushed = node.push("ranges", {open.begin(), open.end()}); !pushed) return pushed.error();

  std::uint64_t total = 0;
  while (!open.empty()) {
    const auto results = node.take("counts", {.wait = chord::forever, .most = 100});
    if (!results) return results.error();
    for (const chord::Job& result : *results) {
      const std::size_t gap = result.payload.rfind(' ');
      std::uint64_t count = 0;
      if (std::istringstream(result.payload.substr(gap + 1)) >> count)
        total += count * open.erase(result.payload.substr(0, gap));
    }
    if (const auto finished = node.finish(*results); !finished) return finished.error();
  }
  return total;
}

}  // namespace

int main(int argc, char** argv) {
  std::uint64_t limit = 0;
  if (argc != 2 || !(std::istringstream(argv[1]) >> limit) || limit > 100'000'000'000) {
    std::cerr << "usage: tally LIMIT, which is at most 10^11\n";
    return 2;
  }
  auto node = chord::Node::connect();
  const auto total = node ? tally(*node, limit) : node.error();
  if (!total) {
    std::cerr << "tally: " << total.error().message << '\n';
    return 1;
  }
  std::cout << *total << '\n';
}
