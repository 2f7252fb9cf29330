// Programs that say anything on the local API, to a peer of a small network.

#include <sys/socket.h>

#include "core/framing.hpp"
#include "fuzz/playground.hpp"
#include "fuzz/targets.hpp"
#include "net/event_loop.hpp"
#include "node/server/api_server.hpp"
#include "proto/api.pb.h"
#include "services/messaging/bundle.hpp"

namespace chordd::fuzz {
namespace {

constexpr int max_requests = 64;

struct Program {
  void connect(ApiServer& server) {
    std::array<int, 2> ends{};
    require(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data()) == 0);
    *this = {Descriptor(ends[0])};
    server.serve(Descriptor(ends[1]));
  }

  /// Whatever it has said, all that it gets is well formed.
  void read() {
    std::array<char, 4096> block{};
    const auto note = [this](std::string_view header, const Payload&) {
      chord::api::Response response;
      require(parse(response, header));
      if (response.delivery().token() != 0) token = response.delivery().token();
      for (const auto& job : response.jobs().jobs()) token = job.token();
      return true;
    };
    for (ssize_t size = 0; (size = recv(socket.get(), block.data(), block.size(), 0)) > 0;)
      require(static_cast<bool>(reader.feed({block.data(), static_cast<std::size_t>(size)}, note)));
  }

  Descriptor socket;
  FrameReader reader{limits::frame};
  /// The last that it was given, which no input could guess.
  std::uint64_t token = 0;
};

std::string next_frame(Choices& choices, bool bundled, std::uint64_t token) {
  std::string header(choices.bytes());
  if (chord::api::Request request; parse(request, header)) {
    if (request.accept_stream() == 1) request.set_accept_stream(token);
    if (request.reply() == 1) request.set_reply(token);
    if (request.refuse().token() == 1) request.mutable_refuse()->set_token(token);
    if (request.withdrawn() == 1) request.set_withdrawn(token);
    if (request.settle().tokens_size() == 1) request.mutable_settle()->set_tokens(0, token);
    header = request.SerializeAsString();
  }
  std::string payload;
  if (bundled) {
    append_to_bundle(payload, choices.bytes());
  } else {
    payload = choices.bytes();
  }
  std::string frame;
  append_frame(frame, header, payload);
  return frame;
}

}  // namespace

void api(std::string_view input) {
  Choices choices(input);
  EventLoop loop;
  Playground playground;
  sim::Machine& own = playground.add(RoleSetting::Super);
  sim::Machine& other = playground.add(RoleSetting::Edge);
  own.start();
  other.start();
  ApiServer server(loop, own.peer());
  std::array<Program, 2> programs;
  const auto turn = [&](Duration time) {
    for (int i = 0; i < 3; ++i) {
      loop.post([&loop] { loop.stop(); });
      loop.run();
      playground.world.run_for(time);
    }
    std::ranges::for_each(programs, &Program::read);
  };
  for (Program& program : programs) program.connect(server);
  turn(choices.below(2) * 100ms);

  for (int step = 0; step < max_requests && !choices.done(); ++step) {
    Program& program = choices.pick(programs);
    const std::size_t what = choices.below(8);
    if (what == 0) program.connect(server);
    if (what == 1) playground.use(other, own, choices);
    const std::string bytes =
        what == 2  ? std::string(choices.bytes())
        : what > 2 ? next_frame(choices, what > 3, std::max(programs[0].token, programs[1].token))
                   : "";
    send(program.socket.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
    turn(choices.below(4) * 20ms);
  }
  programs = {};
  turn(4s);
}

}  // namespace chordd::fuzz
