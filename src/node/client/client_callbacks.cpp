// The part of Client that runs the program's handlers for messages, events and receipts.

#include <algorithm>

#include "core/destination.hpp"
#include "core/limits.hpp"
#include "core/timing.hpp"
#include "node/client/client.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd {
namespace {

constexpr std::size_t report_bytes = 128 * limits::kib;

}  // namespace

std::shared_ptr<const Client::EventHandler> Client::event_handler() {
  const Lock lock(mutex_);
  return muted_ ? nullptr : event_handler_;
}

// Each destroys the old handler after the lock is given up, since that holds the program's objects.

void Client::set_handler(const std::string& source, MessageHandler handler) {
  auto shared = handler ? std::make_shared<const MessageHandler>(std::move(handler)) : nullptr;
  const Lock lock(mutex_);
  handlers_[source].swap(shared);
  if (!handlers_[source]) handlers_.erase(source);
  ++handlers_version_;
}

void Client::set_handler(EventHandler handler) {
  auto shared = handler ? std::make_shared<const EventHandler>(std::move(handler)) : nullptr;
  const Lock lock(mutex_);
  event_handler_.swap(shared);
}

void Client::on_closed(std::function<void(const Error&)> handler) {
  Lock lock(mutex_);
  if (state_ != State::Closed) return on_closed_.swap(handler);
  lock.unlock();
  if (handler) handler(*close_reason_);
}

void Client::run_handler(const std::string& source, chord::Message& message, std::string_view bundle) {
  std::shared_ptr<const MessageHandler> handler;
  std::uint64_t version = 0;
  for_each_in_bundle(bundle, [&](std::string_view payload) {
    // A handler may replace itself, or stop listening, in the middle of a bundle.
    if (version != handlers_version_) {
      handler.reset();
      const Lock lock(mutex_);
      version = handlers_version_;
      if (const auto found = handlers_.find(source); found != handlers_.end()) handler = found->second;
    }
    message.payload.assign(payload);
    if (handler && !muted_) (*handler)(message);
  });
}

void Client::run_delivery(const api::Delivery& delivery, const Payload& bundle) {
  chord::Message message = from_api(delivery);
  chord::Source source = source_of(delivery);
  std::string key = source_key(source);
  if (delivery.many_topics()) {
    for_each_pair_in_bundle(bundle.view(), [&](std::string_view topic, std::string_view messages) {
      message.topic = topic;
      if (delivery.pattern().empty()) {
        source.name = topic;
        write_source_key(source, key);
      }
      run_handler(key, message, messages);
    });
  } else {
    run_handler(key, message, bundle.view());
  }
  const Lock lock(mutex_);
  report_consumed(bundle.size() + delivery.ByteSizeLong());
}

void Client::report_consumed(std::size_t bytes) {
  unreported_ += bytes;
  if (unreported_ < report_bytes &&
      std::chrono::steady_clock::now() - last_report_ < timing::consumption_reported)
    return;
  last_report_ = std::chrono::steady_clock::now();
  api::Request request;
  request.set_consumed(std::exchange(unreported_, 0));
  enqueue(request, {});
  write_or_hand_over();
}

void Client::run_receipt(std::uint64_t id, const PostBatch& batch, const chord::Receipt& receipt) {
  for (const ReceiptHandler& handler : batch.handlers) {
    if (!muted_) handler(receipt);
  }
  if (const auto on_event = receipt || !batch.handlers.empty() ? nullptr : event_handler()) {
    const auto report = [&](std::string_view bundle, const std::vector<chord::Failure>& failures) {
      for_each_in_bundle(bundle, [&](std::string_view payload) {
        for (const chord::Failure& failure : failures) {
          if (muted_) return;
          (*on_event)(
              {chord::EventKind::Undeliverable, {}, failure, batch.options.channel, std::string(payload)});
        }
      });
    };
    report(batch.bundle, receipt.failures);
    for_each_pair_in_bundle(batch.pairs, [&](std::string_view topic, std::string_view bundle) {
      const auto failure = std::ranges::find_if(receipt.failures, [&](const chord::Failure& each) {
        return each.recipient.empty() || each.recipient == topic;
      });
      if (failure != receipt.failures.end()) report(bundle, {chord::Failure{{}, failure->error}});
    });
  }
  Lock lock(mutex_);
  const auto finished = sealed_.extract(id);
  changed_.notify_all();
  lock.unlock();
}

}  // namespace chordd
