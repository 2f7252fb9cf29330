#include "daemon/http_routes.hpp"

#include <unistd.h>

#include <algorithm>
#include <array>

#include "core/text.hpp"
#include "daemon/dashboard_script.hpp"
#include "daemon/metrics.hpp"
#include "view/json.hpp"

namespace chordd {
namespace {

constexpr std::chrono::seconds query_patience{3};
/// A census asks every super peer, so a larger network is asked less often.
constexpr std::chrono::seconds min_between_censuses{1};
constexpr std::chrono::milliseconds between_censuses_per_member{10};
/// A walk over the store reads every key, so each is given no more than a tenth of the time.
constexpr int rest_per_walk = 9;

constexpr const char* html = "text/html; charset=utf-8";
constexpr const char* json = "application/json";

HttpResponse unavailable(const Error& error) {
  return {503, error.message + "\n"};
}

}  // namespace

HttpRoutes::HttpRoutes(const Settings& settings, const History& history)
    : socket_(settings.socket), history_(history) {
  std::array<char, 256> own{};
  gethostname(own.data(), own.size() - 1);
  hosts_ = {"localhost", own.data(), settings.http->host, settings.advertise.value_or(Address()).host};
  for (const Address& each : settings.http_hosts) hosts_.push_back(each.host);
  for (std::string& each : hosts_) each = lower_ascii(each);
}

/// A page from elsewhere can point its own name at this port, but it cannot be named by an IP address.
bool HttpRoutes::serves(const std::string& host) const {
  const auto address = Address::parse(host);
  return address && (address->family() != AddressFamily::Name ||
                     std::ranges::count(hosts_, lower_ascii(address->host)) > 0);
}

Result<std::shared_ptr<chord::Node>> HttpRoutes::node() {
  const std::lock_guard lock(mutex_);
  if (node_) return node_;
  auto connected = chord::Node::connect(socket_, query_patience);
  if (!connected) return connected.error();
  return node_ = std::make_shared<chord::Node>(std::move(*connected));
}

std::vector<chord::Member> HttpRoutes::members(chord::Node& peer) {
  using std::chrono::steady_clock;
  std::unique_lock lock(mutex_);
  if (steady_clock::now() < census_due_) return members_;
  census_due_ = steady_clock::time_point::max();
  lock.unlock();
  const auto found = peer.members(query_patience);
  lock.lock();
  members_ = found ? *found : std::vector<chord::Member>();
  census_due_ =
      steady_clock::now() + min_between_censuses + between_censuses_per_member * std::ssize(members_);
  return members_;
}

template <class Findings>
Findings HttpRoutes::latest(Walk<Findings>& walk, const std::function<Result<Findings>()>& take) {
  using std::chrono::steady_clock;
  std::unique_lock lock(mutex_);
  const auto begun = steady_clock::now();
  if (begun < walk.due) return walk.findings;
  walk.due = steady_clock::time_point::max();
  lock.unlock();
  const Result<Findings> found = take();
  lock.lock();
  walk.findings = found ? *found : Findings();
  walk.due = steady_clock::now() + min_between_censuses + rest_per_walk * (steady_clock::now() - begun);
  return walk.findings;
}

dashboard::Snapshot HttpRoutes::snapshot(chord::Node& peer, const chord::Status& status,
                                         const std::vector<chord::LinkInfo>& links) {
  if (!status.connected) return {status, links, {}, history_.recent()};
  return {status,
          links,
          members(peer),
          history_.recent(),
          latest<std::vector<chord::StoreRange>>(store_, [&] { return peer.store_status(query_patience); }),
          view::summarise(latest<Queues>(
              queues_, [&] { return peer.queues(query_patience, chord::Consistency::Stale); }))};
}

HttpResponse HttpRoutes::answer(const HttpRequest& request) {
  if (!serves(request.host))
    return {403, fmt::format("the host {} is not this one; add it to the setting http_hosts\n",
                             quote(request.host))};
  if (request.path == "/dashboard.js") return {200, dashboard_script, "text/javascript; charset=utf-8"};
  const auto peer = node();
  return peer ? route(**peer, request) : unavailable(peer.error());
}

HttpResponse HttpRoutes::route(chord::Node& peer, const HttpRequest& request) {
  const std::string& path = request.path;
  if (path == "/trace" || path == "/api/trace") return trace(peer, request);
  const auto status = peer.status(query_patience);
  const auto links = status ? peer.links(query_patience) : status.error();
  if (!links) return unavailable(links.error());
  if (path == "/healthz")
    return status->ready ? HttpResponse{200, "ok\n"}
                         : unavailable(status->problem.value_or(Error{{}, "joining"}));
  if (path == "/metrics") {
    const auto queues = latest<Queues>(own_queues_, [&] { return peer.own_queues(query_patience); });
    return {200, metrics_of(*status, *links, queues), "text/plain; version=0.0.4; charset=utf-8"};
  }
  if (path == "/") return {200, dashboard::page(snapshot(peer, *status, *links)), html};
  if (path == "/panels") return {200, dashboard::panels(snapshot(peer, *status, *links)), html};
  if (path == "/api/dashboard") return {200, dashboard::json(snapshot(peer, *status, *links)), json};
  return {404, "there are /, /metrics, /healthz, /api/dashboard and /api/trace\n"};
}

HttpResponse HttpRoutes::trace(chord::Node& peer, const HttpRequest& request) {
  const bool by_name = request.query.contains("name");
  if (by_name == request.query.contains("key"))
    return {400, R"({"error":"give either name= or key="})", json};
  // Traces may be slow, and must leave workers for the health check.
  const Result<std::vector<chord::Hop>> hops =
      ++traces_ > HttpServer::workers / 2 ? Error{ErrorCode::Overloaded, "too many traces are under way"}
      : by_name                           ? peer.trace(request.query.at("name"), query_patience)
                                          : peer.trace_key(request.query.at("key"), query_patience);
  --traces_;
  if (request.path == "/trace") return {200, dashboard::trace(hops, members(peer)), html};
  if (!hops) {
    const ErrorCode code = hops.error().code;
    const unsigned status = code == ErrorCode::UnknownName       ? 404
                            : code == ErrorCode::InvalidArgument ? 400
                                                                 : 503;
    return {status, view::Json{{"error", hops.error().message}}.dump(-1, ' ', true), json};
  }
  view::Json list = view::Json::array();
  for (const chord::Hop& hop : *hops) list.push_back(view::json_of(hop, list.size()));
  return {200, view::Json{{"hops", list}}.dump(-1, ' ', true), json};
}

}  // namespace chordd
