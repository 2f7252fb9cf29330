#include "node/server/api_stream.hpp"

#include "core/destination.hpp"
#include "node/server/api_service.hpp"
#include "peer/peer.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_queued = 512 * limits::kib;

Error second_stream() {
  return invalid("a connection carries one stream at most");
}

/// The first failure, and the others by name.
Error summary_of(const chord::Receipt& receipt) {
  Error error = receipt.failures.front().error;
  for (std::size_t i = 1; i < receipt.failures.size(); ++i)
    error.message += "; " + receipt.failures[i].error.message;
  return error;
}

}  // namespace

ApiStream::~ApiStream() {
  if (opening_) (*opening_)({});
}

void ApiStream::open(const api::Send& request, Duration timeout, const Respond& respond) {
  const chord::Destination to = from_api(request);
  const std::string channel = request.channel().empty() ? chord::default_channel : request.channel();
  if (const auto checked = end_ ? second_stream() : check_named(to, channel); !checked)
    return respond.with(checked);
  if (const auto obstacle = peer_.obstacle()) return respond.with(*obstacle);
  opening_ = respond;
  adopt(peer_.streams.open(to, channel, timeout));
}

void ApiStream::open_port(const api::Port& request, Duration timeout, const Respond& respond) {
  if (const auto checked = end_ ? second_stream() : check_label("service", request.service()); !checked)
    return respond.with(checked);
  const auto to = parse_named(request.name());
  if (!to) return respond.with(to.error());
  if (const auto obstacle = peer_.obstacle()) return respond.with(*obstacle);
  opening_ = respond;
  become_port();
  adopt(peer_.ports.open(*to, request.service(), timeout));
}

void ApiStream::accept(std::uint64_t token, const Respond& respond) {
  adopt_accepted(end_ ? second_stream() : peer_.streams.accept(token), respond);
}

void ApiStream::accept_port(std::uint64_t token, const Respond& respond) {
  const auto end = end_ ? second_stream() : peer_.ports.accept(token);
  if (end) become_port();
  adopt_accepted(end, respond);
}

/// A reset must not wait behind bytes that the other end is not reading.
void ApiStream::become_port() {
  is_port_ = true;
  connection_.notice_hang_up();
}

void ApiStream::adopt_accepted(const Result<std::shared_ptr<StreamEnd>>& end, const Respond& respond) {
  if (!end) return respond.with(end.error());
  adopt(*end);
  respond(description());
}

api::Response ApiStream::description() const {
  api::Response response;
  response.mutable_stream()->set_writable(end_->writable());
  return response;
}

void ApiStream::adopt(std::shared_ptr<StreamEnd> end) {
  end_ = std::move(end);
  StreamEnd::Reader& reader = end_->reader;
  reader.opened = [this](const chord::Receipt& receipt) {
    const Respond respond = *std::exchange(opening_, std::nullopt);
    settled_ = receipt.reached == 0;
    if (settled_) {
      respond.with(summary_of(receipt));
    } else {
      respond(description());
    }
  };
  reader.bytes = [this](const Payload& bytes) {
    held_up_ = connection_.queued(Lane::Data) > max_queued;
    api::Response response;
    response.mutable_bytes();
    if (!held_up_) tell(response, bytes);
    return !held_up_;
  };
  reader.ended = [this](const Result<void>& result) {
    api::Response response;
    api::StreamEnd& message = *response.mutable_end();
    if (!result) *message.mutable_error() = to_api(result.error());
    tell(response);
    failed_ = failed_ || !result;
    changed_();
  };
  reader.room = changed_;
  reader.settled = [this](const chord::Receipt& receipt) {
    settled_ = true;
    failed_ = failed_ || !receipt;
    api::Response response;
    *response.mutable_receipt() = to_api(receipt);
    tell(response);
  };
}

void ApiStream::tell(const api::Response& response, const Payload& payload) {
  connection_.send(Lane::Data, response.SerializeAsString(), payload);
}

bool ApiStream::carry(const api::Request& request, const Payload& payload) {
  if (!end_ || opening_ || (request.has_write() && settled_)) return false;
  if (request.has_write()) end_->write(payload.view());
  if (request.has_finish()) end_->finish();
  if (request.has_confirm()) end_->confirm();
  return true;
}

void ApiStream::on_written() {
  if (held_up_ && connection_.queued(Lane::Data) <= max_queued / 2) end_->resume();
}

}  // namespace chordd
