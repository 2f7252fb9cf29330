// Reads "FROM BEFORE", and prints them with the number of primes in that range.
#include <algorithm>
#include <cstdint>
#include <iostream>
#include <vector>

int main() {
  std::uint64_t from = 0;
  std::uint64_t before = 0;
  if (!(std::cin >> from >> before) || from > before || before > 1'000'000'000'000 ||
      before - from > 1'000'000'000) {
    std::cerr << "count-primes: expected FROM BEFORE, up to 10^12 and at most 10^9 apart\n";
    return 1;
  }
  const std::uint64_t first = std::min(before, std::max<std::uint64_t>(from, 2));
  std::vector<bool> prime(before - first, true);
  for (std::uint64_t factor = 2; factor * factor < before; factor += factor == 2 ? 1 : 2) {
    const std::uint64_t lowest = std::max(factor, (first + factor - 1) / factor) * factor;
    for (std::uint64_t multiple = lowest; multiple < before; multiple += factor)
      prime[multiple - first] = false;
  }
  std::cout << from << ' ' << before << ' ' << std::ranges::count(prime, true);
}
