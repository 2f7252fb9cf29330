#pragma once

#include <chord/node.hpp>

#include "measure.hpp"

namespace bench {

/// A client of chordd or of NATS, so that both are driven by the same code. A failure throws.
class Bus {
 public:
  using OnMessage = std::function<void(std::string_view payload)>;

  virtual ~Bus() = default;

  /// These return what to send to: the receiver itself, or the topics "bench.0", "bench.1" and so on.
  virtual Words listen(OnMessage on_message) = 0;
  virtual Words subscribe(std::size_t topics, OnMessage on_message) = 0;
  /// `send` then takes an index into these.
  virtual void aim(const Words& subjects) = 0;
  virtual void send(std::size_t subject, std::string_view payload) = 0;
  /// Answers each request with itself, and returns what to ask.
  virtual std::string echo() = 0;
  virtual void request(const std::string& subject, std::string_view payload) = 0;
  /// These return once a majority of three replicas has acknowledged.
  virtual void open_store() = 0;
  virtual void put(const std::string& key, const std::string& value) = 0;
  virtual void push(const std::string& job) = 0;
};

inline Words topic_names(std::size_t count) {
  Words names;
  while (names.size() < count) names.push_back("bench." + std::to_string(names.size()));
  return names;
}

std::unique_ptr<Bus> chord_bus(const std::string& socket);
std::unique_ptr<Bus> nats_bus(const std::string& url, bool for_latency);

template <class T>
T must(chord::Result<T>&& result) {
  if (!result) throw std::runtime_error(result.error().message);
  if constexpr (!std::is_void_v<T>) return std::move(*result);
}

inline std::size_t must(const chord::Receipt& receipt) {
  if (!receipt) throw std::runtime_error(receipt.failures.front().error.message);
  return receipt.reached;
}

}  // namespace bench
