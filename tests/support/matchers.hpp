#pragma once

#include <gtest/gtest.h>

#include <string_view>

#include "chord/message.hpp"

namespace chordd::test {

template <class T>
testing::AssertionResult succeeded(const chord::Result<T>& result) {
  return result ? testing::AssertionSuccess() : testing::AssertionFailure() << result.error().message;
}

inline testing::AssertionResult succeeded(const chord::Receipt& receipt) {
  return receipt ? testing::AssertionSuccess()
                 : testing::AssertionFailure() << receipt.failures[0].error.message;
}

inline testing::AssertionResult failed_with(const chord::Error& error, chord::ErrorCode code,
                                            std::string_view words) {
  if (error.code == code && error.message.find(words) != std::string::npos)
    return testing::AssertionSuccess();
  return testing::AssertionFailure() << "code " << static_cast<int>(error.code) << ": " << error.message;
}

template <class T>
testing::AssertionResult failed_with(const chord::Result<T>& result, chord::ErrorCode code,
                                     std::string_view words = "") {
  return result ? testing::AssertionFailure() << "it succeeded" : failed_with(result.error(), code, words);
}

inline testing::AssertionResult failed_with(const chord::Receipt& receipt, chord::ErrorCode code,
                                            std::string_view words = "") {
  if (receipt.failures.size() != 1)
    return testing::AssertionFailure() << receipt.failures.size() << " failures";
  return failed_with(receipt.failures[0].error, code, words);
}

template <class T>
testing::AssertionResult rejected(const chord::Result<T>& result, std::string_view words) {
  return failed_with(result, chord::ErrorCode::InvalidArgument, words);
}

}  // namespace chordd::test
