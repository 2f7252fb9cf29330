#include "overlay/twin_arbiter.hpp"

#include <algorithm>

#include "core/text.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_twin_text = 64;
/// Ages are compared, since a clone's calendar may be that of its image. The other's age is always a little
/// out of date, so twins that started together would each take itself for the older.
constexpr std::uint64_t same_age_ms = 2000;

std::string ruling_text(std::uint64_t run) {
  return fmt::format("chord ruling{:016x}", run);
}

}  // namespace

TwinArbiter::TwinArbiter(Environment& env, const Self& self)
    : env_(env), self_(self), started_(env.now()), newcomer_(!env.identity.is_new()) {}

wire::Challenge TwinArbiter::challenge() const {
  wire::Challenge challenge;
  challenge.set_peer_id(raw(self_.id()));
  challenge.set_run(self_.run());
  challenge.set_newcomer(newcomer_);
  challenge.set_age_ms(std::max<std::uint64_t>(whole_ms<std::uint64_t>(env_.now() - started_), 1));
  return challenge;
}

bool TwinArbiter::outranks(const wire::Challenge& other) const {
  if (problem_) return false;
  // Release 0.1 tells no age, and cannot be asked which came first.
  if (other.age_ms() == 0) return true;
  const wire::Challenge own = challenge();
  if (own.newcomer() != other.newcomer()) return other.newcomer();
  const auto [younger, older] = std::minmax({own.age_ms(), other.age_ms()});
  if (older - younger <= same_age_ms) return own.run() < other.run();
  return own.age_ms() == older;
}

wire::Ruling TwinArbiter::rule_on(const wire::Challenge& challenge) {
  wire::Ruling ruling;
  ruling.set_run(challenge.run());
  if (challenge.run() == self_.run() || !outranks(challenge)) return ruling;
  ruling.set_signature(env_.identity.sign(ruling_text(challenge.run())));
  ruling.set_name(self_.contact().name.text());
  ruling.set_address(env_.transport.local_addresses().front().host);
  if (turned_away_ != challenge.run()) {
    turned_away_ = challenge.run();
    env_.log.warning(
        "a peer at {} has this one's identity, and was turned away; give it an identity of its own",
        escape(challenge.seen_at().substr(0, max_twin_text)));
  }
  return ruling;
}

void TwinArbiter::hear(const wire::Ruling& ruling) {
  if (ruling.signature().empty()) return;
  if (!env_.identity.verify(env_.identity.public_key(), ruling_text(self_.run()), ruling.signature())) {
    ++env_.counters.frames_malformed;
    return;
  }
  give_way(ruling.name(), ruling.address());
}

void TwinArbiter::meet(const wire::Challenge& twin, const Name& name) {
  if (rule_on(twin).signature().empty()) give_way(name.text(), twin.seen_at());
}

void TwinArbiter::give_way(std::string_view name, std::string_view address) {
  if (problem_) return;
  problem_ = make_error(ErrorCode::Refused,
                        "this peer has the same identity as {} at {}, which was there first, so it stays out "
                        "of the network. To replace that peer, stop it and restart this one. To be another "
                        "peer, stop this one, remove identity.key, state.db and data.db* from its state "
                        "directory, and start it with another --name, --join and --network-key",
                        quote(name.substr(0, max_twin_text)), escape(address.substr(0, max_twin_text)));
  env_.log.error("{}", problem_->message);
  gave_way();
}

void TwinArbiter::start_over() {
  if (problem_) newcomer_ = true;
  problem_.reset();
}

}  // namespace chordd
