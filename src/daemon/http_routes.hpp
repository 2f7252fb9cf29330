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
  bool serves(const std::string& host) const;
  Result<std::shared_ptr<chord::Node>> node();
  HttpResponse route(chord::Node& peer, const HttpRequest& request);
  HttpResponse trace(chord::Node& peer, const HttpRequest& request);
  std::vector<chord::Member> members(chord::Node& peer);
  std::vector<chord::StoreRange> store(chord::Node& peer);

  const std::string socket_;
  const History& history_;
  std::vector<std::string> hosts_;
  std::atomic<std::size_t> traces_ = 0;
  std::mutex mutex_;
  std::shared_ptr<chord::Node> node_;
  std::vector<chord::Member> members_;
  std::chrono::steady_clock::time_point census_due_;
  std::vector<chord::StoreRange> store_;
  std::chrono::steady_clock::time_point walk_due_;
};

}  // namespace chordd
