#pragma once

#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <utility>

#include "core/flat_map.hpp"
#include "core/payload.hpp"
#include "core/transport.hpp"
#include "proto/frame.pb.h"

namespace chordd {

namespace wire = chord::wire;

/// A frame that is kept for later; its payload is owned.
struct Frame {
  wire::Header header;
  Payload payload;

  /// What it counts for against a bound on bytes.
  std::size_t weight() const { return header.ByteSizeLong() + payload.size() + sizeof(Frame); }
};

inline Lane lane_of(const wire::Header& header) {
  return header.data() ? Lane::Data : Lane::Control;
}

template <class Message>
wire::Header header_for() {
  wire::Header header;
  header.set_kind(Message::KIND);
  return header;
}

inline Payload encode(const google::protobuf::MessageLite& message) {
  return Payload(message.SerializeAsString());
}

/// The one handler for each kind of frame.
template <class Handler>
class Handlers {
 public:
  void add(std::uint32_t kind, Handler handler) {
    if (!handlers_.emplace(kind, std::move(handler)).second) throw std::logic_error("a kind is used twice");
  }

  const Handler* find(std::uint32_t kind) const {
    const auto found = handlers_.find(kind);
    return found == handlers_.end() ? nullptr : &found->second;
  }

 private:
  FlatMap<std::uint32_t, Handler> handlers_;
};

}  // namespace chordd
