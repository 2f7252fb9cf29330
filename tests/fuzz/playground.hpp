#pragma once

#include "fuzz/choices.hpp"
#include "sim/world.hpp"

namespace chordd::fuzz {

/// Real peers on the simulated network, with programs that take whatever comes.
class Playground {
 public:
  Playground();
  Playground(const Playground&) = delete;
  Playground& operator=(const Playground&) = delete;
  ~Playground();

  /// Not started. It joins through the first.
  sim::Machine& add(RoleSetting role);
  /// Has a program at one machine use some service, with the other as its partner.
  void use(sim::Machine& at, const sim::Machine& other, Choices& choices);

  sim::World world;

 private:
  struct Program;

  std::map<const sim::Machine*, std::unique_ptr<Program>> programs_;
};

}  // namespace chordd::fuzz
