// The part of Session that writes to the client, and ends the connection.

#include <fmt/format.h>

#include "core/timing.hpp"
#include "nats/session.hpp"
#include "services/messaging/bundle.hpp"

namespace chordd::nats {
namespace {

/// A client this far behind slows its publishers down, unless it has stalled.
constexpr std::size_t strained_from = limits::mib;
constexpr std::size_t slow_consumer_from = limits::link_queue;
/// Beyond this, every client that is strained is a slow consumer.
constexpr std::size_t max_unwritten_of_all = 256 * limits::mib;
constexpr std::string_view no_responders = "NATS/1.0 503\r\n\r\n";
constexpr std::string_view no_jetstream =
    R"({"error":{"code":503,"err_code":10076,"description":"JetStream not enabled"}})";

}  // namespace

void Session::say(std::string_view line) {
  if (!connection_) return;
  connection_->write({line});
  count_unwritten();
}

void Session::complain(std::string_view error) {
  say(fmt::format("-ERR '{}'\r\n", error));
}

void Session::acknowledge() {
  if (options_.verbose) say("+OK\r\n");
}

void Session::write_message(std::string_view sid, const Publication& publication, std::string_view payload) {
  const std::string_view headers = options_.headers ? publication.headers : "";
  const fmt::format_int headers_size(headers.size());
  const fmt::format_int total_size(headers.size() + payload.size());
  const std::string_view after_reply = publication.reply_to.empty() ? "" : " ";
  if (headers.empty()) {
    connection_->write({"MSG ",
                        publication.topic,
                        " ",
                        sid,
                        " ",
                        publication.reply_to,
                        after_reply,
                        {total_size.data(), total_size.size()},
                        "\r\n",
                        payload,
                        "\r\n"});
  } else {
    connection_->write({"HMSG ",
                        publication.topic,
                        " ",
                        sid,
                        " ",
                        publication.reply_to,
                        after_reply,
                        {headers_size.data(), headers_size.size()},
                        " ",
                        {total_size.data(), total_size.size()},
                        "\r\n",
                        headers,
                        payload,
                        "\r\n"});
  }
}

Acceptance Session::deliver(const std::string& sid, const Publication& publication) {
  Subscription& subscription = subscriptions_.find(sid)->second;
  const auto is_used_up = [&] {
    return subscription.limit != 0 && subscription.delivered >= subscription.limit;
  };
  const bool is_own_status = publication.from.empty() && publication.headers == no_responders;
  if (unwritten_ <= strained_from) last_progress_ = peer_.env.now();
  for_each_in_bundle(publication.bundle, [&](std::string_view payload) {
    if (is_used_up() || connection_->unwritten() > slow_consumer_from) return;
    if (!is_own_status) ++subscription.delivered;
    write_message(sid, publication, payload);
  });
  if (is_used_up()) end_subscription(sid);
  count_unwritten();
  if (!connection_) return Acceptance::Overloaded;
  if (unwritten_ <= strained_from || peer_.env.now() - last_progress_ > timing::listener_stalled)
    return Acceptance::Taken;
  strained_ = true;
  return Acceptance::Strained;
}

void Session::answer_for_nobody(std::string_view reply_to, bool jetstream) {
  Subscriptions::Matches matches;
  peer_.pubsub.subscriptions.match(chord::default_channel, reply_to, matches);
  const auto own = std::ranges::find_if(matches, [this](const auto& each) {
    return each->program == program_ && each->interest.group.empty();
  });
  if (own == matches.end()) return;
  std::string bundle;
  append_to_bundle(bundle, jetstream && !options_.no_responders ? no_jetstream : "");
  (*own)->listener({chord::default_channel, reply_to, bundle, options_.no_responders ? no_responders : ""});
}

void Session::count_unwritten() {
  const std::size_t now_unwritten = connection_ ? connection_->unwritten() : 0;
  server_.unwritten_ = server_.unwritten_ - std::exchange(unwritten_, now_unwritten) + now_unwritten;
  const bool room_is_short = server_.unwritten_ > max_unwritten_of_all || server_.loop_.short_of_memory;
  if (unwritten_ > (room_is_short ? strained_from : slow_consumer_from)) {
    ++peer_.env.counters.bundles_dropped;
    peer_.env.log.warning("closing the connection of a NATS client that does not keep up with its messages");
    // So that the error does not wait behind all that the client is not reading.
    connection_->drop_unwritten();
    return close("Slow Consumer");
  }
  if (unwritten_ <= strained_from && std::exchange(strained_, false))
    peer_.overlay.deferred.add([&mailbox = peer_.messaging.mailbox,
                                key = Subscriptions::strain_key(program_)] { mailbox.resume(key); });
}

void Session::on_written() {
  last_progress_ = peer_.env.now();
  count_unwritten();
}

void Session::disconnect() {
  connection_.reset();
  ping_timer_.cancel();
  while (!subscriptions_.empty()) end_subscription(subscriptions_.begin()->first);
  unconfirmed_ = {};
  count_unwritten();
}

void Session::close(std::string_view error) {
  if (connection_ && !error.empty()) connection_->write({"-ERR '", error, "'\r\n"});
  if (connection_) connection_->close();
  abort();
}

void Session::abort() {
  state_ = State::Closed;
  disconnect();
  server_.sweep_timer_.soon();
}

}  // namespace chordd::nats
