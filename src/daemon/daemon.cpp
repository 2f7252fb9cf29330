#include "daemon/daemon.hpp"

#include <csignal>

#include "core/version.hpp"
#include "daemon/heap_trimmer.hpp"
#include "daemon/http_port.hpp"
#include "daemon/logging.hpp"
#include "daemon/memory_reserve.hpp"
#include "daemon/systemd_notifier.hpp"
#include "nats/server.hpp"
#include "net/sockets.hpp"
#include "node/host.hpp"
#include "view/words.hpp"

namespace chordd {
namespace {

using chord::EventKind;

void log_joined(Host& host, const chord::PeerInfo& self) {
  const Ring& ring = host.peer().overlay.ring;
  if (!ring.member()) return host.log().info("joined the network as an edge peer");
  if (!ring.alone()) return host.log().info("joined the ring as a super peer, at {:016x}", self.ring_id);
  if (!host.peer().overlay.roster.own_grant().empty())
    return host.log().info("is the only super peer for now; others join with a token from 'chordctl invite'");
  const std::string admission =
      host.key_file().empty() ? "--open" : "--network-key " + host.key_file().string();
  // Nothing tells yet which of them the others can reach, and a joiner tries them all.
  const Environment& env = host.peer().env;
  std::string joins;
  for (const Address& each :
       env.settings.advertise ? std::vector{*env.settings.advertise} : env.transport.local_addresses())
    joins += "--join " + each.text() + " ";
  host.log().info("founded a network; others join it with: chordd {}{}", joins, admission);
  if (!host.key_file().empty()) host.log().info("copy the key file to their hosts first, and keep it secret");
}

void log_event(Host& host, const chord::Event& event) {
  const Log& log = host.log();
  const std::string& name = event.peer.name;
  switch (event.kind) {
    case EventKind::Joined:
      return log_joined(host, event.peer);
    case EventKind::Left:
      if (host.peer().leaving() || !host.peer().membership.own.running()) return log.info("left the network");
      return log.warning("lost the network; rejoining");
    case EventKind::SuperPeerGained:
      return log.info("attached to the super peer {} at {}", name, event.peer.address);
    case EventKind::SuperPeerLost:
      return log.info("no longer attached to {}", name);
    case EventKind::EdgePeerNew:
      return log.info("the edge peer {} has attached", name);
    case EventKind::EdgePeerLost:
      return log.info("the edge peer {} has detached", name);
    case EventKind::RingPeerNew:
      return log.debug("the super peer {} is in the ring", name);
    case EventKind::RingPeerLost:
      return log.info("the super peer {} has gone from the ring", name);
    case EventKind::SelfChanged:
      return log.info("now {}, {} at {:016x}, address {}", name,
                      host.peer().overlay.ring.member() ? "a super peer" : "an edge peer", event.peer.ring_id,
                      event.peer.address);
    default:
      return;  // The peer logs the others itself, with their causes.
  }
}

void reload(Host& host, const CommandLine& command_line) {
  const auto settings = load_settings(command_line);
  const auto keys = settings ? host.reload_keys(settings->network_key) : settings.error();
  if (!keys) return host.log().error("nothing was reloaded: {}", keys.error().message);
  host.log().set_threshold(LogLevel::Info);
  host.log().info("reloaded the log level and {}; barred peers: {}; other settings need a restart",
                  view::counted(*keys, "network key"), settings->barred.size());
  host.bar(settings->barred);
  host.log().set_threshold(settings->log_level);
}

/// While the daemon starts, its signals wait instead of ending it.
void hold_signals(int how) {
  sigset_t signals;
  sigemptyset(&signals);
  for (const int signal : {SIGTERM, SIGINT, SIGHUP}) sigaddset(&signals, signal);
  pthread_sigmask(how, &signals, nullptr);
}

}  // namespace

Result<void> run_daemon(const CommandLine& command_line, const Settings& settings) {
  hold_signals(SIG_BLOCK);
  for (const int signal : {SIGPIPE, SIGXFSZ}) std::signal(signal, SIG_IGN);
  raise_descriptor_limit();
  auto http_socket = settings.http ? listen_tcp(*settings.http) : Descriptor();
  if (!http_socket) return make_error(http_socket.error().code, "--http: {}", http_socket.error().message);
  auto nats_access = nats::load_access(settings);
  if (!nats_access) return nats_access.error();
  auto nats_socket = settings.nats ? listen_tcp(*settings.nats) : Descriptor();
  if (!nats_socket) return make_error(nats_socket.error().code, "--nats: {}", nats_socket.error().message);
  // Reading and redeeming a token may take long.
  if (!settings.invite.empty()) hold_signals(SIG_UNBLOCK);
  const auto opened = Host::open(settings, make_log_sink());
  hold_signals(SIG_BLOCK);
  if (!opened) return opened.error();
  Host& host = **opened;

  HeapTrimmer trimmer(host.loop(), [&host] { host.rest(); });
  MemoryReserve reserve(host.loop(), host.log());
  std::optional<SystemdNotifier> supervisor;
  std::optional<nats::Server> nats_server;
  if (settings.nats)
    nats_server.emplace(host.loop(), host.peer(), std::move(*nats_socket), std::move(*nats_access));
  bool stopping = false;
  host.loop().on_signals({SIGTERM, SIGINT, SIGHUP}, [&](int signal) {
    if (signal == SIGHUP) return reload(host, command_line);
    if (stopping) return host.loop().stop();
    stopping = true;
    host.log().info("leaving the network; a second signal stops at once");
    supervisor->stopping();
    if (nats_server) nats_server->stop();
    host.shut_down();
  });

  Peer& peer = host.peer();
  peer.event.connect([&](const chord::Event& event) { log_event(host, event); });
  host.log().info("chordd {} is {} (fingerprint {}), listening on {} and {}", version,
                  peer.naming.lease.name().text(), peer.env.identity.public_key().fingerprint(),
                  peer.env.transport.listen_address().text(), settings.socket);
  if (settings.open && !peer.overlay.roster.enforced())
    host.log().warning("the network is open: anybody who can connect may join it");
  if (settings.role == RoleSetting::Edge && !peer.discovery.bootstrap.has_seeds()) {
    host.log().warning("an edge peer cannot found a network; waiting for 'chordctl join ADDR'");
  }
  if (nats_server) nats_server->log_address();
  std::optional<HttpPort> http;
  if (settings.http) {
    host.log().info("the dashboard is at http://{}/", local_address_of(*http_socket).text());
    http.emplace(host.loop(), host.log(), settings, peer.env.counters, std::move(*http_socket));
    peer.event.connect([&](const chord::Event& event) { http->history.note(event); });
  }
  supervisor.emplace(peer);
  hold_signals(SIG_UNBLOCK);
  host.run();
  hold_signals(SIG_BLOCK);
  return {};
}

}  // namespace chordd
