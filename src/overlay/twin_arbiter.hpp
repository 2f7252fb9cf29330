#pragma once

#include <cstdint>
#include <optional>

#include "core/environment.hpp"
#include "overlay/frame.hpp"
#include "overlay/self.hpp"

namespace chordd {

/// Decides which of two running peers with one identity stays. Both reach the same decision, and a peer gives
/// way only on the word of its own key.
class TwinArbiter {
 public:
  TwinArbiter(Environment& env, const Self& self);

  wire::Challenge challenge() const;
  /// The ruling is signed only if the challenger is another run, and is to give way.
  wire::Ruling rule_on(const wire::Challenge& challenge);
  /// Gives way if the ruling says so and is genuine.
  void hear(const wire::Ruling& ruling);
  /// For a twin at the other end of a link, which has proved its key.
  void meet(const wire::Challenge& twin, const Name& name);
  /// No other run has this identity, as far as the network knows.
  void establish() { newcomer_ = false; }
  /// Before another try at joining.
  void start_over();

  /// Set once this peer has given way.
  const std::optional<Error>& problem() const { return problem_; }
  Signal<> gave_way;

 private:
  bool outranks(const wire::Challenge& other) const;
  void give_way(std::string_view name, std::string_view address);

  Environment& env_;
  const Self& self_;
  TimePoint started_;
  bool newcomer_ = true;
  /// The last run that was turned away, so that it is logged once.
  std::uint64_t turned_away_ = 0;
  std::optional<Error> problem_;
};

}  // namespace chordd
