#include "ports/target.hpp"

#include <sys/time.h>
#include <sys/un.h>

#include <cerrno>
#include <system_error>

#include "core/text.hpp"
#include "net/sockets.hpp"

namespace chordd::ports {
namespace {

/// Less than a caller waits by default, so that it hears the cause.
constexpr timeval time_to_connect{5, 0};

Result<Descriptor> dial_at(const SocketAddress& address) {
  Descriptor socket(::socket(address.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  if (socket &&
      setsockopt(socket.get(), SOL_SOCKET, SO_SNDTIMEO, &time_to_connect, sizeof(time_to_connect)) == 0 &&
      ::connect(socket.get(), address.get(), address.size) == 0)
    return socket;
  const int error = errno == EINPROGRESS || errno == EAGAIN ? ETIMEDOUT : errno;
  return Error{ErrorCode::Unreachable, std::generic_category().message(error)};
}

}  // namespace

Result<Target> Target::parse(const std::string& text) {
  Target target;
  if (text.find('/') != std::string::npos && text.find("://") == std::string::npos) {
    if (text.size() >= sizeof(sockaddr_un::sun_path))
      return invalid("the path {} is too long for a socket", quote(text));
    target.path_ = text;
    return target;
  }
  const auto address = Address::parse_port(text);
  if (!address) return invalid("{}; the path of a Unix socket needs a slash", address.error().message);
  if (address->port == 0 || address->host.empty()) return invalid("{} cannot be dialled", quote(text));
  target.address_ = *address;
  return target;
}

Result<Descriptor> Target::dial() const {
  if (!path_.empty()) {
    SocketAddress address{.size = sizeof(sockaddr_un)};
    auto& unix_address = *reinterpret_cast<sockaddr_un*>(address.get());
    unix_address.sun_family = AF_UNIX;
    path_.copy(unix_address.sun_path, path_.size());
    return dial_at(address);
  }
  Result<Descriptor> socket = Error{ErrorCode::Unreachable, "its host name does not resolve"};
  const auto candidates = resolve_host(address_, false);
  for (std::size_t i = 0; candidates && i < candidates->size() && !socket; ++i)
    socket = dial_at(candidates->at(i));
  return socket;
}

}  // namespace chordd::ports
