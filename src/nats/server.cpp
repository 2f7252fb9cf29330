#include "nats/server.hpp"

#include <sys/socket.h>

#include "nats/session.hpp"
#include "net/sockets.hpp"

namespace chordd::nats {
namespace {

constexpr std::size_t max_clients = 4096;
/// As long as a library's send is tried for, and as long as most clients wait for a flush.
constexpr Duration usual_patience = chord::default_timeout;

}  // namespace

Server::Server(EventLoop& loop, Peer& peer, Descriptor socket, Access access)
    : loop_(loop),
      peer_(peer),
      access_(std::move(access)),
      address_(local_address_of(socket)),
      id_(fmt::format("CHORDD{:016X}", peer.env.random.next())),
      unready_since_(loop.now()),
      sweep_timer_(loop, [this] { sessions_.remove_if([](const auto& each) { return each->closed(); }); }) {
  listener_.emplace(loop, peer.env.log, std::move(socket),
                    [this](Descriptor client) { serve(std::move(client)); });
  peer.progressed.connect(
      [this] { unready_since_ = peer_.ready() ? never : std::min(unready_since_, loop_.now()); });
  peer.pubsub.dispatcher.caught_up.connect([this](Subscriptions::Program program) {
    for (const auto& session : sessions_) {
      if (session->program() == program) session->resume_soon();
    }
  });
}

Server::~Server() = default;

void Server::log_address() const {
  peer_.env.log.info("NATS clients connect to {}://{}", access_.tls ? "tls" : "nats", address_.text());
  if (!access_.tls && (address_.is_wildcard() || address_.scope() != AddressScope::Loopback))
    peer_.env.log.warning(
        "NATS clients send their token and messages in the clear; set nats_certificate and nats_key");
}

void Server::stop() {
  listener_.reset();
  for (const auto& session : sessions_) session->close({});
}

Duration Server::patience() const {
  if (unready_since_ == never) return usual_patience;
  return std::max<Duration>(unready_since_ + usual_patience - loop_.now(), 1ms);
}

void Server::serve(Descriptor socket) {
  const std::size_t most = std::min(max_clients, share_of_descriptors());
  if (sessions_.size() >= most) sessions_.remove_if([](const auto& each) { return each->closed(); });
  tune_for_link(socket);
  const std::string info =
      info_line({id_, peer_.naming.lease.name().text(), address_, peer_.env.settings.limits_message,
                 ++sessions_made_, remote_address_of(socket).host},
                access_);
  if (sessions_.size() >= most) {
    ++peer_.env.counters.entries_refused;
    // Strangers must not keep out those who have the token.
    const auto stranger = std::ranges::find_if(sessions_, [](const auto& each) { return !each->admitted(); });
    if (stranger == sessions_.end()) {
      const std::string refusal = info + "-ERR 'maximum connections exceeded'\r\n";
      ::send(socket.get(), refusal.data(), refusal.size(), MSG_NOSIGNAL);
      return;
    }
    (*stranger)->abort();
  }
  sessions_.push_back(std::make_shared<Session>(*this, std::move(socket), info));
}

}  // namespace chordd::nats
