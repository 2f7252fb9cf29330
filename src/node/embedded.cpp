#include <sys/socket.h>

#include <array>
#include <thread>

#include "core/setting_table.hpp"
#include "node/client/node_state.hpp"
#include "node/host.hpp"

namespace chord {
namespace {

using chordd::Descriptor;
using chordd::Host;

/// A Host on a thread of its own.
class EmbeddedPeer {
 public:
  explicit EmbeddedPeer(std::unique_ptr<Host> host)
      : host_(std::move(host)), thread_([this] { host_->run(); }) {}
  EmbeddedPeer(const EmbeddedPeer&) = delete;
  EmbeddedPeer& operator=(const EmbeddedPeer&) = delete;
  ~EmbeddedPeer() {
    host_->loop().post([this] { host_->shut_down(); });
    thread_.join();
  }

  Result<Descriptor> dial() {
    std::array<int, 2> ends{};
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, ends.data()) != 0)
      return chordd::make_error(ErrorCode::Failed, "cannot connect to the peer: {}",
                                chordd::describe_errno(errno));
    host_->loop().post(
        [this, end = std::make_shared<Descriptor>(ends[1])] { host_->api().serve(std::move(*end)); });
    return Descriptor(ends[0]);
  }

 private:
  std::unique_ptr<Host> host_;
  std::thread thread_;
};

Result<chordd::Settings> settings_from(const Options& options) {
  chordd::Settings settings;
  settings.listen.port = 0;
  std::vector<std::pair<std::string, std::string>> values(options.settings.begin(), options.settings.end());
  std::string join;
  for (const std::string& address : options.join) join += address + ",";
  for (const auto& value :
       std::array<std::pair<std::string, std::string>, 6>{{{"name", options.name},
                                                           {"join", join},
                                                           {"network_key", options.network_key},
                                                           {"open", options.open ? "true" : ""},
                                                           {"listen", options.listen},
                                                           {"state_dir", options.state_dir}}}) {
    if (!value.second.empty()) values.push_back(value);
  }
  for (const auto& [key, value] : values) {
    if (const auto applied = chordd::apply_setting(settings, key, value); !applied) return applied.error();
  }
  return settings;
}

}  // namespace

Result<Node> Node::start(const Options& options) {
  auto settings = settings_from(options);
  if (!settings) return settings.error();
  auto host = Host::open(std::move(*settings), options.log);
  if (!host) return host.error();
  std::shared_ptr<EmbeddedPeer> peer;
  try {
    peer = std::make_shared<EmbeddedPeer>(std::move(*host));
  } catch (const std::system_error& error) {
    return chordd::make_error(ErrorCode::Failed, "cannot start a thread for the peer: {}", error.what());
  }
  auto node = State::connect([peer = std::move(peer)] { return peer->dial(); }, default_timeout);
  if (node) node->state_->embedded = true;
  return node;
}

}  // namespace chord
