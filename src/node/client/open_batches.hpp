#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <unordered_map>
#include <vector>

#include "chord/message.hpp"

namespace chordd {

/// Posted messages that travel in one request. Either each has a handler or none has.
struct PostBatch {
  using ReceiptHandler = std::function<void(const chord::Receipt&)>;

  /// Moves the messages for the last topic into `pairs`.
  void end_topic();

  chord::Destination to;
  chord::SendOptions options;
  std::string bundle{};
  /// If it is for several topics: those before `to`, each followed by its Bundle.
  std::string pairs{};
  std::vector<ReceiptHandler> handlers{};
  /// It has one message, which is so large that a recipient's limit may refuse it, and the batch with it.
  bool stays_alone = false;
};

/// The batches that posts are still being added to. Messages keep their order for each recipient, and
/// publications across all topics. So it holds either one batch for each of several names, or a single other
/// batch.
class OpenBatches {
 public:
  /// Takes batches in the order in which they must be sent.
  explicit OpenBatches(std::function<void(PostBatch)> seal) : seal_(std::move(seal)) {}

  bool empty() const { return batches_.empty(); }
  /// What the daemon has said in its Hello.
  void set_daemon(std::uint32_t version, std::size_t max_message_bytes) {
    mixes_topics_ = version >= 2;
    max_message_bytes_ = max_message_bytes;
  }
  /// False if the message needs a new batch.
  bool add(const chord::Destination& to, std::string_view payload, const chord::SendOptions& options,
           PostBatch::ReceiptHandler& done);
  /// The destination has been checked. It seals whatever the message must not overtake.
  void begin(const chord::Destination& to, std::string_view payload, const chord::SendOptions& options,
             PostBatch::ReceiptHandler done);
  void seal_all();

 private:
  PostBatch* find(const chord::Destination& to);
  void append(PostBatch& batch, std::string_view payload, PostBatch::ReceiptHandler& done);

  std::function<void(PostBatch)> seal_;
  std::vector<PostBatch> batches_;
  /// The place of each, by its folded name. It is empty if there is a batch of another kind.
  std::unordered_map<std::string, std::size_t> by_name_;
  std::size_t bytes_ = 0;
  bool mixes_topics_ = false;
  std::size_t max_message_bytes_ = 0;
};

}  // namespace chordd
