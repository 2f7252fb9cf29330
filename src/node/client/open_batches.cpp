#include "node/client/open_batches.hpp"

#include "core/name.hpp"
#include "core/text.hpp"
#include "core/topic.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_open_bytes = limits::send_window / 4;
/// Between peers each topic takes a little more room, and all should still fit one frame.
constexpr std::size_t max_pairs = limits::bundle * 7 / 8;

/// Few such messages fit the usual bundle, and each bundle has a cost of its own at every hop.
constexpr std::size_t large_post = 4 * limits::kib;
constexpr std::size_t large_bundle = 120 * limits::kib;

/// A fingerprint, an identity or a location could be a second way to write a name that is open already.
bool is_sole_spelling(const chord::Destination& to) {
  if (to.scope != chord::Scope::Unicast || to.names.size() != 1) return false;
  const std::string folded = lower_ascii(to.names.front());
  return folded.find('@') == std::string::npos && !folded.starts_with("id.") &&
         !looks_like_fingerprint(folded);
}

bool is_one_topic(const chord::Destination& to) {
  return to.scope == chord::Scope::Topic && to.names.size() == 1;
}

}  // namespace

void PostBatch::end_topic() {
  append_to_bundle(pairs, to.names.front());
  append_to_bundle(pairs, bundle);
  bundle.clear();
}

PostBatch* OpenBatches::find(const chord::Destination& to) {
  if (batches_.size() == 1) return &batches_.front();
  const auto found = to.names.empty() ? by_name_.end() : by_name_.find(lower_ascii(to.names.front()));
  return found == by_name_.end() ? nullptr : &batches_[found->second];
}

bool OpenBatches::add(const chord::Destination& to, std::string_view payload,
                      const chord::SendOptions& options, PostBatch::ReceiptHandler& done) {
  PostBatch* batch = find(to);
  if (batch == nullptr || batch->stays_alone || payload.size() >= limits::bundle) return false;
  if (bytes_ > max_open_bytes || batch->handlers.empty() != !done || batch->options != options) return false;
  const bool same = batch->to == to;
  std::size_t room = max_pairs;
  if (same && batch->pairs.empty())
    room = payload.size() >= large_post && max_message_bytes_ >= large_bundle ? large_bundle : limits::bundle;
  if (batch->pairs.size() + batch->bundle.size() + payload.size() >= room) return false;
  if (!same) {
    // With a handler, a publication needs a receipt that is of its topic alone.
    if (!mixes_topics_ || done || !is_one_topic(to) || !is_one_topic(batch->to) || !options.headers.empty() ||
        !options.reply_to.empty() || !check_topic(to.names.front()))
      return false;
    batch->end_topic();
    batch->to.names.front() = to.names.front();
  }
  // Growing step by step would copy the large messages once more.
  if (room == large_bundle && batch->bundle.size() + payload.size() >= limits::bundle)
    batch->bundle.reserve(large_bundle + limits::bundle_overhead);
  append(*batch, payload, done);
  return true;
}

void OpenBatches::begin(const chord::Destination& to, std::string_view payload,
                        const chord::SendOptions& options, PostBatch::ReceiptHandler done) {
  const bool by_name = is_sole_spelling(to);
  if (!by_name || by_name_.empty() || bytes_ > max_open_bytes) seal_all();
  const std::size_t place =
      by_name ? by_name_.try_emplace(lower_ascii(to.names.front()), batches_.size()).first->second : 0;
  if (place == batches_.size()) {
    batches_.push_back({to, options});
  } else {
    seal_(std::exchange(batches_[place], {to, options}));
  }
  batches_[place].stays_alone = payload.size() >= limits::bundle;
  bytes_ += limits::bundle_overhead;
  append(batches_[place], payload, done);
}

void OpenBatches::append(PostBatch& batch, std::string_view payload, PostBatch::ReceiptHandler& done) {
  append_to_bundle(batch.bundle, payload);
  bytes_ += payload.size();
  if (done) batch.handlers.push_back(std::move(done));
}

void OpenBatches::seal_all() {
  if (batches_.empty()) return;
  for (PostBatch& each : batches_) seal_(std::move(each));
  batches_.clear();
  by_name_.clear();
  bytes_ = 0;
}

}  // namespace chordd
