#pragma once

#include <functional>
#include <string_view>

#include "node/api/api_conversions.hpp"

namespace chordd {

/// Answers one request of the local API, once.
class Respond {
 public:
  explicit Respond(std::function<void(api::Response, std::string_view)> send) : send_(std::move(send)) {}

  void operator()(api::Response response, std::string_view payload = {}) const {
    send_(std::move(response), payload);
  }
  /// Answers with nothing, or with the error.
  void with(const Result<void>& result) const { (*this)(response_for(result)); }

 private:
  std::function<void(api::Response, std::string_view)> send_;
};

/// Makes a callback that answers with the error, or with what `fill` makes of the value.
template <class T, class Fill>
Callback<T> responding(const Respond& respond, const Fill& fill) {
  return [respond, fill](const Result<T>& result) {
    if (!result) return respond.with(result.error());
    api::Response response;
    response.set_provisional(result.provisional());
    fill(*result, response);
    respond(std::move(response));
  };
}

inline Callback<chord::Stored> responding_with_copies(const Respond& respond) {
  return responding<chord::Stored>(respond, [](const chord::Stored& stored, api::Response& response) {
    response.mutable_stored()->set_copies(stored.copies);
  });
}

inline std::function<void(const chord::Receipt&)> responding_with_receipt(const Respond& respond) {
  return [respond](const chord::Receipt& receipt) {
    api::Response response;
    *response.mutable_receipt() = to_api(receipt);
    respond(std::move(response));
  };
}

/// Makes one that answers with the bytes as its payload.
inline Callback<std::string> responding_with_bytes(const Respond& respond) {
  return [respond](const Result<std::string>& bytes) {
    Result<void> outcome = bytes ? Result<void>() : bytes.error();
    respond(response_for(std::move(outcome).marked(bytes.provisional())),
            bytes ? std::string_view(*bytes) : "");
  };
}

}  // namespace chordd
