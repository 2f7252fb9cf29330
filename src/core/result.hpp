#pragma once

#include <fmt/core.h>

#include <functional>
#include <string>
#include <system_error>
#include <utility>

#include "chord/result.hpp"

namespace chordd {

using chord::Error;
using chord::ErrorCode;
using chord::Result;

template <class T>
using Callback = std::function<void(const Result<T>&)>;

template <class... Args>
Error make_error(ErrorCode code, fmt::format_string<Args...> format, Args&&... args) {
  return Error{code, fmt::format(format, std::forward<Args>(args)...)};
}

template <class... Args>
Error invalid(fmt::format_string<Args...> format, Args&&... args) {
  return make_error(ErrorCode::InvalidArgument, format, std::forward<Args>(args)...);
}

inline Error not_connected() {
  return {ErrorCode::NotConnected, "this peer is not connected to a network"};
}

/// What the operating system means by an errno.
inline std::string describe_errno(int number) {
  return std::generic_category().message(number);
}

}  // namespace chordd
