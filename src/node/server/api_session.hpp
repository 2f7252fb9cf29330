#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "net/connection.hpp"
#include "node/server/api_queries.hpp"
#include "node/server/api_queues.hpp"
#include "node/server/api_server.hpp"
#include "node/server/api_service.hpp"
#include "node/server/api_stream.hpp"
#include "node/server/api_topics.hpp"

namespace chordd {

/// One program's connection to the local API.
class ApiSession final : Connection::Handler, public std::enable_shared_from_this<ApiSession> {
 public:
  ApiSession(ApiServer& server, Descriptor socket);

  bool closed() const { return closing_; }
  /// `source` is the delivery's source_key.
  Acceptance deliver(const Delivery& delivery, std::string_view source);
  /// It listens to the source, and is too far behind for a reliable message. It resumes the source when it is
  /// not.
  bool holds_up(std::string_view source);
  void notify(const chord::Event& event);
  /// Answers the requests that wait for the peer to be ready, if they need wait no longer.
  void review_waits();

 private:
  struct Wait {
    Respond respond;
    TimePoint deadline;
    /// For a join: the address that must have answered too.
    const Seed* seed = nullptr;
  };

  void on_frame(std::string_view header, const Payload& payload) override;
  void on_written() override;
  void on_closed(const std::optional<Error>& error) override;

  Respond responder(std::uint64_t id, std::size_t weight);
  void send_response(const api::Response& response, std::string_view payload);
  void throttle();
  void handle(const api::Request& request, const Payload& payload, const Respond& respond);
  void send(const api::Send& request, const Payload& bundle, Duration timeout, const Respond& respond);
  void request(const api::Send& request, const Payload& bundle, Duration timeout, const Respond& respond);
  Result<SendRequest> send_request_of(const api::Send& request, const Payload& bundle, Duration timeout,
                                      bool named) const;
  void reply(std::uint64_t token, const Payload& payload, const Respond& respond);
  void trust(const std::string& name, const Respond& respond);
  void listen(const chord::Source& source, Duration timeout, const Respond& respond);
  void unlisten(const chord::Source& source);
  void ask(const api::Send& request, const Payload& bundle, Duration timeout, const Respond& respond);
  std::optional<Error> obstacle_to_sending() const;
  Acceptance standing();
  Acceptance strain();
  Acceptance write_delivery(const api::Response& response, const Payload& bundle);
  void join(const std::string& address, Duration timeout, const Respond& respond);
  void rename(const std::string& name, Duration timeout, const Respond& respond);
  void wait(const Respond& respond, Duration timeout, const Seed* seed);
  std::optional<Result<void>> outcome_of(const Wait& wait) const;
  std::size_t backlog() const;
  void note_progress();
  void resume_senders();

  ApiServer& server_;
  Peer& peer_;
  const bool administrator_;
  std::optional<Connection> connection_;
  ApiQueues queues_;
  std::optional<ApiStream> stream_;
  std::optional<ApiService> service_;
  ApiTopics topics_;
  /// The channels that it listens to, for messages or for streams.
  std::set<std::string, std::less<>> sources_;
  bool closing_ = false;
  bool watching_ = false;
  std::vector<Wait> waits_;
  /// What the unanswered requests weigh; over a bound, the program is no longer read from.
  std::size_t under_way_ = 0;
  /// Delivered but not reported consumed, if the program reports that.
  std::optional<std::size_t> unconsumed_;
  bool counts_deliveries_ = false;
  TimePoint last_progress_;
  bool strained_ = false;
  Timer wait_timer_;
  /// For closing from where the connection may be in use.
  Timer close_timer_;
};

}  // namespace chordd
