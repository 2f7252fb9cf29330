#pragma once

#include <optional>
#include <string>
#include <utility>
#include <variant>

namespace chord {

/// Why an operation failed. Later versions may add codes.
enum class ErrorCode {
  Failed,           ///< None of the others; see the message.
  InvalidArgument,  ///< A malformed name, address or setting.
  NoDaemon,         ///< Nothing answers at the socket, or the daemon went away.
  TimedOut,         ///< No answer in time. A message may or may not have arrived.
  NotConnected,     ///< This peer is not in a network.
  UnknownName,      ///< Nobody has the name.
  NameTaken,        ///< Another key holds the name.
  WrongIdentity,    ///< The name belongs to another key than the pinned one.
  Unreachable,      ///< The peer is not where it was last seen, or a majority of replicas is missing.
  NoListener,       ///< No program listens on the channel.
  Overloaded,       ///< A bounded queue or table is full.
  TooLarge,         ///< Over a size limit.
  Refused,          ///< The other peer does not admit this one.
  InUse,            ///< Another process has the port, socket or state directory.
  NotFound,         ///< The store has no such key.
};

struct Error {
  ErrorCode code = ErrorCode::Failed;
  /// One line for people, naming the cause. Its wording may change; test the code.
  std::string message;
};

/// A value, or the Error that prevented it. Asking for the one that is not there throws.
template <class T>
class [[nodiscard]] Result {
 public:
  Result(T value) : state_(std::move(value)) {}
  Result(Error error) : state_(std::move(error)) {}

  explicit operator bool() const { return state_.index() == 0; }
  T& operator*() & { return std::get<0>(state_); }
  const T& operator*() const& { return std::get<0>(state_); }
  T operator*() && { return std::get<0>(std::move(state_)); }
  T* operator->() { return &std::get<0>(state_); }
  const T* operator->() const { return &std::get<0>(state_); }
  const Error& error() const { return std::get<1>(state_); }

  /// For the store and the queues: the majority of replicas was missing. A value, or NotFound, may then be
  /// out of date, and a write may give way to another when the replicas meet again.
  bool provisional() const { return provisional_; }
  /// The same result, provisional or not.
  Result marked(bool provisional = true) && {
    provisional_ = provisional;
    return std::move(*this);
  }

 private:
  std::variant<T, Error> state_;
  bool provisional_ = false;
};

template <>
class [[nodiscard]] Result<void> {
 public:
  Result() = default;
  Result(Error error) : error_(std::move(error)) {}

  explicit operator bool() const { return !error_; }
  const Error& error() const { return error_.value(); }

  bool provisional() const { return provisional_; }
  Result marked(bool provisional = true) && {
    provisional_ = provisional;
    return std::move(*this);
  }

 private:
  std::optional<Error> error_;
  bool provisional_ = false;
};

}  // namespace chord
