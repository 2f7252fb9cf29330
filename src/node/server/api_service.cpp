#include "node/server/api_service.hpp"

namespace chordd {
namespace {

constexpr int max_allowed = 1024;
/// Callers wait meanwhile, and the names are asked for again later.
constexpr Duration longest_pinning = 2s;

}  // namespace

Result<Recipient> parse_named(std::string_view text) {
  auto recipient = Recipient::parse(text);
  if (recipient && recipient->location) return invalid("a name is needed here, not a location");
  return recipient;
}

ApiService::~ApiService() {
  if (!name_.empty()) peer_.ports.withdraw(name_);
}

Result<Ports::Service> ApiService::service_of(const api::Expose& request) {
  if (!name_.empty()) return invalid("a connection exposes one service at most");
  if (const auto checked = check_label("service", request.service()); !checked) return checked.error();
  if (request.allowed().empty() != request.allow_all())
    return invalid("a service is exposed either to some peers or to all");
  if (request.allowed_size() > max_allowed)
    return invalid("a service may allow at most {} peers by name", max_allowed);
  Ports::Service service{{}, request.allow_all(), std::bind_front(&ApiService::tell, this)};
  for (const std::string& text : request.allowed()) {
    auto allowed = parse_named(text);
    if (!allowed) return allowed.error();
    service.allowed.push_back(std::move(*allowed));
  }
  return service;
}

void ApiService::expose(const api::Expose& request, Duration timeout, const Respond& respond) {
  auto service = service_of(request);
  if (!service) return respond.with(service.error());
  const auto on_pinned = [respond](const std::vector<std::string>& unknown) {
    api::Response response;
    response.mutable_exposed()->mutable_unknown()->Add(unknown.begin(), unknown.end());
    respond(std::move(response));
  };
  const auto exposed = peer_.ports.expose(request.service(), std::move(*service),
                                          std::min(timeout, longest_pinning), on_pinned);
  if (!exposed) return respond.with(exposed);
  name_ = request.service();
}

bool ApiService::tell(const Ports::Caller& caller) {
  api::Response response;
  api::Caller& message = *response.mutable_caller();
  message.set_name(caller.name);
  message.set_fingerprint(caller.fingerprint);
  if (caller.token) {
    message.set_token(*caller.token);
  } else {
    *message.mutable_refusal() = to_api(caller.token.error());
  }
  return connection_.send(Lane::Data, response.SerializeAsString(), {});
}

}  // namespace chordd
