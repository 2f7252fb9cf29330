#pragma once

#include "core/address.hpp"
#include "net/descriptor.hpp"

namespace chordd::ports {

/// Where an exposed service really is.
class Target {
 public:
  /// As for Exposure::address.
  static Result<Target> parse(const std::string& text);

  /// It blocks for a few seconds at most, once a host name is resolved. The error does not give the address
  /// away, since the caller is told.
  Result<Descriptor> dial() const;

 private:
  /// One of the two is set.
  std::string path_;
  Address address_;
};

}  // namespace chordd::ports
