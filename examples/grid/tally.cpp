// Has the workers on the queue "ranges" count the primes below a limit.
#include <chord/node.hpp>
#include <iostream>
#include <sstream>

namespace {

chord::Result<std::uint64_t> tally(chord::Node& node, std::uint64_t limit) {
  std::vector<std::string> ranges;
  ranges.reserve(100);
  for (std::uint64_t i = 0; i < 100; ++i)
    ranges.push_back(std::to_string(limit * i / 100) + " " + std::to_string(limit * (i + 1) / 100));
  const auto results = node.map("ranges", ranges);
  if (!results) return results.error();

  std::uint64_t total = 0;
  for (const chord::JobResult& result : *results) {
    if (result.failure)
      return chord::Error{chord::ErrorCode::Failed, chord::printable(result.failure->reason)};
    std::uint64_t count = 0;
    std::istringstream(result.output.substr(result.output.rfind(' ') + 1)) >> count;
    total += count;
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
