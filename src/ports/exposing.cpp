// The side that has the service: `expose`.

#include <thread>

#include "core/text.hpp"
#include "net/sockets.hpp"
#include "ports/connections.hpp"
#include "ports/target.hpp"

namespace chordd::ports {
namespace {

/// Takes the callers of one service.
class Exposer {
 public:
  Exposer(const Exposure& exposure, Target target, const Options& options)
      : exposure_(exposure), target_(std::move(target)), options_(options) {}

  /// Until the daemon goes away, or refuses.
  Error serve();
  /// Whether the last call of `serve` had the service in force.
  bool has_served() const { return has_served_; }

 private:
  void take(const api::Caller& caller, const std::shared_ptr<BlockingConnection>& control);

  const Exposure& exposure_;
  const Target target_;
  const Options& options_;
  Connections connections_;
  std::uint64_t number_ = 0;
  bool has_served_ = false;
};

Error Exposer::serve() {
  has_served_ = false;
  auto dialled = dial_daemon(options_);
  if (!dialled) return dialled.error();
  const std::shared_ptr<BlockingConnection> control = std::move(*dialled);
  api::Request request;
  api::Expose& expose = *request.mutable_expose();
  expose.set_service(exposure_.service);
  expose.mutable_allowed()->Add(exposure_.allowed.begin(), exposure_.allowed.end());
  expose.set_allow_all(exposure_.allowed.empty());
  const auto answer = control->call(request, options_.timeout);
  if (!answer) return answer.error();
  has_served_ = true;
  for (const std::string& name : answer->exposed().unknown())
    options_.log(
        fmt::format("no key is known for {0} yet, so the first that takes the name will be let in; "
                    "to name the key, allow {0}@FINGERPRINT",
                    name));
  options_.ready({});
  for (;;) {
    const auto frame = control->next(Deadline::max());
    if (!frame) return frame.error();
    if (frame->response.has_caller()) take(frame->response.caller(), control);
  }
}

void Exposer::take(const api::Caller& caller, const std::shared_ptr<BlockingConnection>& control) {
  const std::string label =
      fmt::format("#{} {}@{} to {}", ++number_, caller.name(), caller.fingerprint(), exposure_.service);
  if (caller.has_refusal()) return options_.log(label + ": refused: " + caller.refusal().message());
  // Over the connection that is open already, since descriptors may be what has run out.
  const auto refuse = [control, label, token = caller.token(),
                       log = options_.log](const std::string& reason) {
    log(label + ": refused: " + reason);
    api::Request request;
    request.set_id(token);
    request.mutable_refuse_port()->set_token(token);
    request.mutable_refuse_port()->set_reason(reason);
    static_cast<void>(control->send(request));  // If the daemon has gone, so has the caller.
  };
  const auto started =
      connections_.start([refuse, label, token = caller.token(), target = target_, options = options_] {
        auto socket = target.dial();
        if (!socket) return refuse(socket.error().message);
        const LocalEnd local(std::move(*socket));
        api::Request request;
        request.set_accept_port(token);
        const auto daemon = open_stream(request, options);
        if (!daemon) return refuse(daemon.error().message);
        carry(local, **daemon, label, options);
      });
  if (!started) refuse(started.error().message);
}

}  // namespace

Error expose(const Exposure& exposure, const Options& options) {
  auto target = Target::parse(exposure.address);
  if (!target) return target.error();
  raise_descriptor_limit();
  Exposer exposer(exposure, std::move(*target), options);
  for (bool said = false;; std::this_thread::sleep_for(redial_pause)) {
    Error error = exposer.serve();
    if (!exposure.reconnect || (error.code != ErrorCode::NoDaemon && error.code != ErrorCode::TimedOut))
      return error;
    if (!std::exchange(said, true) || exposer.has_served()) options.log(error.message + "; waiting for it");
  }
}

}  // namespace chordd::ports
