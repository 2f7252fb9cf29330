#include "services/naming/name_hints.hpp"

namespace chordd {
namespace {

constexpr std::uint64_t hint_places = 16;
constexpr std::uint64_t between_places = std::uint64_t{1} << 60U;
constexpr std::size_t hints_remembered = 8192;
constexpr std::size_t largest_hint = 512;
/// A place that has got a new owner has no hints until then.
constexpr Duration hint_renewal = 3min;
constexpr Duration hint_life = 5min;
/// A name gets its first hints once it has stayed in one place for so long. Under heavy churn most would be
/// stale before anybody used them, and would add a fifth to the control traffic.
constexpr Duration first_hints_after = 2min;
/// In a network with shorter round trips, a look-up costs too little to be worth any upkeep.
constexpr Duration worth_hints_from = 30ms;

bool uses_hints(const Overlay& overlay) {
  return overlay.env.settings.vivaldi_enabled && overlay.links.typical_rtt() >= worth_hints_from;
}

}  // namespace

NameHints::NameHints(Overlay& overlay)
    : overlay_(overlay), kept_(hints_remembered), spread_(hints_remembered) {
  overlay.router.on_kind(wire::Hint::KIND, [this](const Arrival& arrival) { on_hint(arrival); });
  overlay.ring.changed.connect([this] {
    if (overlay_.ring.member()) return;
    kept_ = LruMap<std::string, Kept>(hints_remembered);
    spread_ = LruMap<std::string, Spread>(hints_remembered);
  });
}

std::optional<RingId> NameHints::nearest_place(const Overlay& overlay, const Name& name) {
  const std::optional<Location>& here = overlay.self.location();
  if (!here || !overlay.env.settings.vivaldi_enabled) return std::nullopt;
  // The last one before this peer's super peer, which is so the likeliest to own it.
  const std::uint64_t steps = (here->ring_id.value - name.ring_id().value) / between_places;
  if (steps == 0) return std::nullopt;
  return name.ring_id() + steps * between_places;
}

void NameHints::spread(const Binding& binding, const wire::SignedBinding& proof) {
  if (binding.of_identity() || (!uses_hints(overlay_) && spread_.find(binding.name.folded()) == nullptr))
    return;
  Spread& last = spread_.obtain(binding.name.folded());
  const TimePoint now = overlay_.env.now();
  const bool moved = last.location != binding.location || last.incarnation != binding.incarnation;
  const bool hints_are_out = now < last.hints_expire;
  if (moved) last = {binding.location, binding.incarnation, now + first_hints_after, last.hints_expire};
  if (moved || binding.released) {
    // Corrections end with the hints that they correct, or a name that keeps moving would get them for ever.
    if (!hints_are_out) return;
    if (binding.released) last.hints_expire = TimePoint::min();
  } else {
    if (now < last.again_at) return;
    last.again_at = now + hint_renewal;
    last.hints_expire = now + hint_life;
  }
  wire::Hint hint;
  *hint.mutable_binding() = proof;
  wire::Header header = header_for<wire::Hint>();
  for (std::uint64_t step = 1; step < hint_places; ++step)
    address_to(header, binding.name.ring_id() + step * between_places, wire::UNHELD_SUCCESSOR);
  overlay_.router.send(std::move(header), encode(hint));
}

/// Anybody can sign a binding of any name, so it counts only if the name's holder has sent it.
void NameHints::on_hint(const Arrival& arrival) {
  wire::Hint hint;
  wire::Binding binding;
  const bool parsed = arrival.payload.size() <= largest_hint && parse(hint, arrival.payload.view()) &&
                      parse(binding, hint.binding().binding());
  const auto name = Name::parse(binding.name());
  if (!parsed || !name) {
    ++overlay_.env.counters.frames_malformed;
    return;
  }
  const Contact* holder =
      overlay_.router.likely_owner ? overlay_.router.likely_owner(name->ring_id()) : nullptr;
  if (holder == nullptr || holder->id != arrival.origin().peer || binding.released())
    return kept_.erase(name->folded());
  kept_.obtain(name->folded()) = {hint.binding(), overlay_.env.now() + hint_life};
}

const wire::SignedBinding* NameHints::find(const Name& name) {
  const Kept* kept = kept_.find(name.folded());
  return kept != nullptr && overlay_.env.now() < kept->expires ? &kept->proof : nullptr;
}

}  // namespace chordd
