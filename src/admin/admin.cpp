#include "admin/admin.hpp"

#include <algorithm>
#include <array>
#include <tuple>

#include "net/sockets.hpp"
#include "node/api/socket_path.hpp"
#include "node/client/blocking_connection.hpp"

namespace chordd::admin {
namespace {

Result<api::Response> call(const Daemon& daemon, const api::Request& request) {
  auto socket = connect_unix(daemon.socket.empty() ? socket_to_connect_to() : daemon.socket);
  if (!socket) return socket.error();
  return BlockingConnection(std::move(*socket)).call(request, daemon.timeout);
}

Result<Listing> listing_in(const Result<api::Response>& response) {
  if (!response) return response.error();
  constexpr std::array states{"offline", "online", "revoked", "invited"};
  Listing listing{response->roster().authority(), response->roster().enforced(), {}};
  for (const api::Roster::Member& each : response->roster().members()) {
    const auto state = static_cast<std::size_t>(each.state());
    listing.members.push_back({each.name(),
                               each.fingerprint(),
                               state < states.size() ? states.at(state) : "unknown",
                               std::chrono::milliseconds(each.expires_in_ms()),
                               {each.rights().begin(), each.rights().end()}});
  }
  std::ranges::sort(listing.members, {},
                    [](const Member& each) { return std::tie(each.name, each.state, each.fingerprint); });
  return listing;
}

}  // namespace

Result<Listing> list(const Daemon& daemon) {
  api::Request request;
  request.mutable_roster();
  return listing_in(call(daemon, request));
}

Result<Listing> init(const Daemon& daemon) {
  api::Request request;
  request.mutable_init_members();
  return listing_in(call(daemon, request));
}

Result<void> enforce(const Daemon& daemon, bool force) {
  api::Request request;
  request.mutable_enforce_members()->set_force(force);
  const auto response = call(daemon, request);
  return response ? Result<void>() : response.error();
}

Result<std::string> invite(const Daemon& daemon, const std::string& name,
                           const std::vector<std::string>& rights, std::chrono::milliseconds expires) {
  api::Request request;
  request.mutable_invite()->set_name(name);
  request.mutable_invite()->mutable_rights()->Add(rights.begin(), rights.end());
  request.mutable_invite()->set_expires_ms(static_cast<std::uint64_t>(expires.count()));
  const auto response = call(daemon, request);
  if (!response) return response.error();
  return response->token();
}

Result<Revoked> revoke(const Daemon& daemon, const std::string& name) {
  api::Request request;
  request.set_revoke(name);
  const auto response = call(daemon, request);
  if (!response) return response.error();
  const api::Revoked& answer = response->revoked();
  return Revoked{
      {answer.fingerprints().begin(), answer.fingerprints().end()}, answer.invitations(), answer.enforced()};
}

}  // namespace chordd::admin
