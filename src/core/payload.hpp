#pragma once

#include <cstddef>
#include <memory>
#include <string>
#include <string_view>
#include <utility>

namespace chordd {

/// Immutable bytes, either shared or borrowed from a receive buffer. Whoever keeps one past the current
/// call takes owned().
class Payload {
 public:
  Payload() = default;
  explicit Payload(std::string bytes)
      : owner_(std::make_shared<const std::string>(std::move(bytes))), view_(*owner_) {}

  static Payload borrow(std::string_view bytes) {
    Payload payload;
    payload.view_ = bytes;
    return payload;
  }

  Payload owned() const { return owner_ || view_.empty() ? *this : Payload(std::string(view_)); }

  /// Keeping it costs no copy.
  bool shared() const { return owner_ != nullptr; }

  Payload from(std::size_t offset) const {
    Payload rest = *this;
    rest.view_.remove_prefix(offset);
    return rest;
  }

  Payload first(std::size_t size) const {
    Payload part = *this;
    part.view_ = view_.substr(0, size);
    return part;
  }

  std::string_view view() const { return view_; }
  std::size_t size() const { return view_.size(); }

 private:
  std::shared_ptr<const std::string> owner_;
  std::string_view view_;
};

/// Fills a protobuf message from bytes.
template <class Message>
bool parse(Message& message, std::string_view bytes) {
  return message.ParseFromArray(bytes.data(), static_cast<int>(bytes.size()));
}

}  // namespace chordd
