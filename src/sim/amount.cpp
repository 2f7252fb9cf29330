#include "sim/amount.hpp"

#include <cmath>

#include "core/text.hpp"

namespace chordd::sim {
namespace {

constexpr double largest_amount = 1e8;
constexpr Duration max_span = 24h * 366 * 20;

std::pair<std::string_view, std::string_view> ends_of(std::string_view text) {
  const std::size_t dots = text.find("..");
  return {trim(text.substr(0, dots)), trim(dots == std::string_view::npos ? text : text.substr(dots + 2))};
}

}  // namespace

Result<Amount> Amount::parse(std::string_view text) {
  const Error error = invalid("{} is not an amount like 10, 50%, 0.4/s, 30%/m or 0..2/m", quote(text));
  Amount amount;
  if (const std::size_t slash = text.find('/'); slash != std::string_view::npos) {
    const std::string unit(trim(text.substr(slash + 1)));
    const auto per = parse_duration(unit.find_first_of("0123456789") == 0 ? unit : "1" + unit);
    if (!per || *per == Duration::zero()) return error;
    amount.per = *per;
    text = text.substr(0, slash);
  }
  text = trim(text);
  amount.share = text.ends_with('%');
  auto [first, last] = ends_of(text.substr(0, text.size() - (amount.share ? 1 : 0)));
  if (amount.share && first.ends_with('%')) first.remove_suffix(1);
  const auto low = parse_real(first);
  const auto high = parse_real(last);
  if (!low || !high || *low < 0 || *high > largest_amount) return error;
  if (*high < *low) return invalid("the range {} ends before it begins", quote(text));
  if (!amount.share && !amount.per && (*low != std::floor(*low) || *high != std::floor(*high))) {
    return invalid("{} is not a whole count; write a share of the peers like \"50%\"", quote(text));
  }
  amount.low = amount.share ? *low / 100 : *low;
  amount.high = amount.share ? *high / 100 : *high;
  return amount;
}

Result<Amount> Amount::parse_count(std::string_view text, double least, double most) {
  auto amount = parse(text);
  const bool plain = amount && !amount->share && !amount->per;
  if (plain && amount->low >= least && amount->high <= most) return amount;
  return invalid("{} is not a whole number from {} to {}, or a range of them", quote(text), least, most);
}

std::size_t Amount::draw(Random& random, std::size_t peers, Duration phase) const {
  const bool whole = !share && !per;
  double count = low + (high - low + (whole ? 1 : 0)) * random.unit();
  if (share) count *= static_cast<double>(peers);
  if (per) count *= std::chrono::duration<double>(phase) / *per;
  // A fraction is rounded by chance, so that rare events keep their rate.
  return static_cast<std::size_t>(std::min(whole ? count : count + random.unit(), largest_amount));
}

Result<Span> Span::parse(std::string_view text) {
  const auto [first, last] = ends_of(text);
  const auto low = parse_duration(first);
  const auto high = parse_duration(last);
  if (!low || !high) return low ? high.error() : low.error();
  if (*high < *low) return invalid("{} ends before it begins", quote(text));
  if (*high > max_span) return invalid("{} is longer than 20 years", quote(text));
  return Span{*low, *high};
}

Result<double> parse_share(std::string_view text) {
  const bool percent = text.ends_with('%');
  const auto value = parse_real(trim(text.substr(0, text.size() - (percent ? 1 : 0))));
  if (value && *value >= 0 && *value <= (percent ? 100 : 1)) return percent ? *value / 100 : *value;
  return invalid("{} is not a share from 0 to 1, or from 0% to 100%", quote(text));
}

}  // namespace chordd::sim
