// Live peers that go about their work, while the frames between them are garbled, repeated and misdirected.

#include "fuzz/garbler.hpp"
#include "fuzz/playground.hpp"
#include "fuzz/targets.hpp"
#include "sim/endpoint.hpp"
#include "sim/tcp_link.hpp"

namespace chordd::fuzz {
namespace {

constexpr int max_steps = 200;
constexpr std::size_t frames_kept = 256;

struct Mischief {
  Choices choices;
  Garbler garbler;
  std::vector<std::pair<std::string, std::string>> frames;
  /// One frame in so many is meddled with. Zero: none.
  std::size_t one_in = 0;
  std::size_t seen = 0;
};

/// Stands between a peer and its links.
class Meddler final : public TransportEvents {
 public:
  Meddler(Mischief& mischief, TransportEvents& peer) : mischief_(mischief), peer_(peer) {}

  void on_open(LinkId link, const OpenedLink& opened) override { peer_.on_open(link, opened); }
  void on_activity(LinkId link) override { peer_.on_activity(link); }
  void on_close(LinkId link, const std::optional<Error>& error) override { peer_.on_close(link, error); }

  void on_frame(LinkId link, std::string_view header, const Payload& payload) override {
    auto& [choices, garbler, frames, one_in, seen] = mischief_;
    std::pair<std::string, std::string> frame(header, payload.view());
    if (frames.size() < frames_kept) {
      frames.push_back(frame);
    } else {
      frames[seen % frames_kept] = frame;
    }
    if (++seen % 4 == 0) garbler.learn(frame.first + frame.second);
    if (one_in == 0 || seen % one_in != 0 || choices.done()) return peer_.on_frame(link, header, payload);

    const std::size_t how = choices.below(8);
    if (how % 2 == 0) peer_.on_frame(link, header, payload);
    if (how < 2) frame = choices.pick(frames);
    if (how == 2) frame.second = choices.pick(frames).second;
    for (std::size_t changes = choices.below(4); changes > 0; --changes) {
      std::string& part = choices.below(3) == 0 ? frame.first : frame.second;
      part = garbler.garble(part, choices);
    }
    peer_.on_frame(link, frame.first, Payload(frame.second));
  }

 private:
  Mischief& mischief_;
  TransportEvents& peer_;
};

void disturb(sim::Machine& machine, Choices& choices) {
  const std::size_t how = choices.below(8);
  const auto links = machine.endpoint()->links();
  if (how < 5 && !links.empty()) choices.pick(links)->reset();
  if (how == 5) machine.peer().nat.reachability.doubt();
  if (how == 6) machine.crash();
  if (how == 7) machine.stop();
}

}  // namespace

void peer(std::string_view input) {
  Mischief mischief{Choices(input)};
  Choices& choices = mischief.choices;
  std::list<Meddler> meddlers;
  Playground playground;
  sim::World& world = playground.world;
  world.started.connect([&](sim::Machine& machine) {
    machine.endpoint()->attach(meddlers.emplace_back(mischief, machine.endpoint()->events()));
  });
  for (const RoleSetting role :
       {RoleSetting::Super, RoleSetting::Auto, RoleSetting::Auto, RoleSetting::Auto, RoleSetting::Edge}) {
    sim::Machine& machine = playground.add(role);
    machine.behind_nat = role == RoleSetting::Edge;
    machine.start();
  }
  world.run_for(choices.below(3) * 1s);

  for (int step = 0; step < max_steps && !choices.done(); ++step) {
    mischief.one_in = choices.below(12);
    sim::Machine& machine = choices.pick(world.machines());
    machine.start();
    const std::size_t what = choices.below(16);
    if (what == 0) disturb(machine, choices);
    if (what > 1 && machine.active()) playground.use(machine, choices.pick(world.machines()), choices);
    world.run_for(choices.below(16) * (what == 1 ? 1000ms : 10ms));
  }
  world.run_for(10s);
}

}  // namespace chordd::fuzz
