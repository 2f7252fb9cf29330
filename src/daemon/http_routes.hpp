#pragma once

#include <atomic>
#include <mutex>

#include "chord/node.hpp"
#include "core/settings.hpp"
#include "daemon/dashboard.hpp"
#include "daemon/http_server.hpp"

namespace chordd {

/// The paths of the HTTP port. It asks the peer through the local API like any program, from any thread.
class HttpRoutes {
 public:
  HttpRoutes(const Settings& settings, const History& history);

  HttpResponse answer(const HttpRequest& request);

 private:
  using Queues = std::map<std::string, chord::QueueStat>;

  /// What a walk over the store has last found, and when the next may begin.
  template <class Findings>
  struct Walk {
    Findings findings;
    std::chrono::steady_clock::time_point due;
  };

  template <class Findings>
  Findings latest(Walk<Findings>& walk, const std::function<Result<Findings>()>& take);
  bool serves(const std::string& host) const;
  Result<std::shared_ptr<chord::Node>> node();
  HttpResponse route(chord::Node& peer, const HttpRequest& request);
  HttpResponse trace(chord::Node& peer, const HttpRequest& request);
  std::vector<chord::Member> members(chord::Node& peer);
  dashboard::Snapshot snapshot(chord::Node& peer, const chord::Status& status,
                               const std::vector<chord::LinkInfo>& links);

  const std::string socket_;
  const History& history_;
  std::vector<std::string> hosts_;
  std::atomic<std::size_t> traces_ = 0;
  std::mutex mutex_;
  std::shared_ptr<chord::Node> node_;
  std::vector<chord::Member> members_;
  std::chrono::steady_clock::time_point census_due_;
  Walk<std::vector<chord::StoreRange>> store_;
  Walk<Queues> queues_;
  Walk<Queues> own_queues_;
};

}  // namespace chordd
