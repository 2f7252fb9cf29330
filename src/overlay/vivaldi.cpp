#include "overlay/vivaldi.hpp"

#include <algorithm>
#include "core/timing.hpp"

namespace chordd {
namespace {
constexpr const char* coordinate_key = "coordinate";
constexpr Duration save_delay = 10s;
}  // namespace

Vivaldi::Vivaldi(Environment& env, const Self& self, Links& links, Rpc& rpc)
    : env_(env), self_(self), links_(links), rpc_(rpc), save_timer_(env.clock, [this] { save(); }) {
  rpc.serve(this, &Vivaldi::on_probe);
  links.on(this, &Vivaldi::on_result);
  wire::Coordinate stored;
  if (parse(stored, env.storage.load(coordinate_key))) saved_ = Coordinate::decode(stored).value_or(saved_);
  model_.restore(saved_);
}

const VivaldiModel::Landmark* Vivaldi::landmark(PeerId peer) const {
  const auto found = landmarks().find(peer);
  return found == landmarks().end() ? nullptr : &found->second;
}

void Vivaldi::measure(const Contact& peer, const std::function<void(bool)>& done) {
  probe(peer, Duration::max(), done);
}

/// Two probes, of which the quicker counts: the first may have waited for the link, and either for a lost
/// packet.
void Vivaldi::probe(const Contact& peer, Duration best, const std::function<void(bool)>& done) {
  const auto on_answer = [=, this, sent = env_.now()](const Result<wire::Coordinate>& answer) {
    const auto its = answer ? Coordinate::decode(*answer) : std::nullopt;
    if (answer && !its) ++env_.counters.frames_malformed;
    if (!its) return done(false);
    if (best == Duration::max()) return probe(peer, env_.now() - sent, done);
    const Duration rtt = std::min(best, env_.now() - sent);
    model_.add_sample(peer.id, *its, in_ms(rtt), env_.now());
    relax();
    // A super peer has little use for what edge peers find, and is spared it from all but the newest.
    if (!self_.super() && landmarks().size() > 1) return done(true);
    wire::ProbeResult result;
    coordinate().encode(*result.mutable_coordinate());
    result.set_rtt_us(static_cast<std::uint32_t>(rtt.count()));
    links_.send(peer.id, result);
    done(true);
  };
  rpc_.ask<wire::Coordinate>(peer, wire::Probe(), rpc_.upkeep_timeout(), on_answer);
}

void Vivaldi::on_probe(const Caller& caller, const wire::Probe& /*question*/) {
  wire::Coordinate answer;
  coordinate().encode(answer);
  rpc_.reply(caller, answer);
}

void Vivaldi::on_result(const Contact& from, const wire::ProbeResult& message) {
  const auto its = Coordinate::decode(message.coordinate());
  if (!its) {
    ++env_.counters.frames_malformed;
    return;
  }
  // Edge peers are many and place themselves by the super peers, so they are landmarks only for want of
  // others.
  const bool wanted = links_.is_super(from.id) || landmark(from.id) != nullptr ||
                      landmarks().size() < VivaldiModel::max_landmarks / 4;
  if (!wanted || !env_.settings.vivaldi_enabled) return;
  model_.add_sample(from.id, *its, in_ms(Duration(message.rtt_us())), env_.now());
  relax();
}

void Vivaldi::relax() {
  model_.expire(env_.now() - timing::landmark_life);
  model_.relax(env_.random);
  links_.set_far_rtt(scaled(1ms, model_.typical_rtt_ms()));
  if (coordinate().shift_ms(saved_) > 1 + model_.typical_rtt_ms() / 20 ||
      coordinate().trusted() != saved_.trusted()) {
    save_timer_.within(save_delay);
  }
}

void Vivaldi::save() {
  saved_ = coordinate();
  wire::Coordinate stored;
  saved_.encode(stored);
  env_.storage.save(coordinate_key, stored.SerializeAsString());
}

}  // namespace chordd
