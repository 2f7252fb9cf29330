#pragma once

#include <memory>
#include <utility>

namespace chordd {

/// Cancels the requests that were begun under it, when it is told to or destroyed. Their callbacks then never
/// run.
class CancelScope {
 public:
  /// Expires when the scope is cancelled.
  using Token = std::weak_ptr<void>;

  CancelScope() = default;
  CancelScope(const CancelScope&) = delete;
  CancelScope& operator=(const CancelScope&) = delete;

  Token token() {
    if (!alive_) alive_ = std::make_shared<char>();
    return alive_;
  }
  /// Requests that are begun afterwards are not affected.
  void cancel() { alive_.reset(); }

  /// For a call that takes no scope: its work goes on, but the callback is dropped.
  template <class Function>
  auto guard(Function callback) {
    return [token = token(), callback = std::move(callback)](const auto&... arguments) {
      if (!token.expired()) callback(arguments...);
    };
  }

 private:
  std::shared_ptr<void> alive_;
};

}  // namespace chordd
