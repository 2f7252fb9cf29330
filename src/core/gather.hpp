#pragma once

#include <cstddef>
#include <memory>
#include <utility>

#include "core/result.hpp"

namespace chordd {

/// Makes one callback for `count` requests, which must be at least one. Each call has `add` work its
/// arguments into the total, and the last passes that to `done`.
template <class Total, class Add, class Done>
auto gather_answers(std::size_t count, Total start, Add add, Done done) {
  struct State {
    std::size_t left;
    Total total;
    Add add;
    Done done;
  };
  const auto state = std::make_shared<State>(State{count, std::move(start), std::move(add), std::move(done)});
  return [state](const auto&... arguments) {
    state->add(state->total, arguments...);
    --state->left;
    if (state->left == 0) state->done(state->total);
  };
}

/// The same where the answers do not matter.
template <class Done>
auto after_all(std::size_t count, Done done) {
  return gather_answers(
      count, nullptr, [](const auto&...) {}, [done = std::move(done)](std::nullptr_t) { done(); });
}

/// The same for Results. The total is the first error, or else a success that is provisional if any was.
inline auto gather_outcomes(std::size_t count, Callback<void> done) {
  const auto add = [](Result<void>& total, const auto& outcome) {
    if (total && !outcome) total = outcome.error();
    if (total && outcome.provisional()) total = Result<void>().marked();
  };
  return gather_answers(count, Result<void>(), add, std::move(done));
}

}  // namespace chordd
