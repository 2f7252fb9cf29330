#include "services/channels/key_pins.hpp"

#include "core/text.hpp"

namespace chordd {
namespace {

constexpr const char* count_key = "known_keys";
constexpr std::uint64_t max_keys_known = 65'536;

std::string known_keys_key(const Name& name) {
  return "key " + name.folded();
}

std::string displaced_key(const Name& name) {
  return "displaced key " + name.folded();
}

}  // namespace

std::string KeyPins::trusted_fingerprint_of(const Name& name) const {
  const std::string displaced = env_.storage.load(displaced_key(name));
  return displaced.empty() ? fingerprint_of(name) : displaced;
}

void KeyPins::trust(const Name& name, const std::string& fingerprint) {
  remember(name, fingerprint);
  if (!env_.storage.load(displaced_key(name)).empty()) env_.storage.save(displaced_key(name), {});
}

std::string KeyPins::fingerprint_of(const Name& name) const {
  return looks_like_fingerprint(name.text()) ? name.folded() : env_.storage.load(known_keys_key(name));
}

void KeyPins::remember(const Name& name, const std::string& fingerprint) {
  const std::string old = fingerprint_of(name);
  if (old == fingerprint || looks_like_fingerprint(name.text())) return;
  const std::uint64_t count = parse_unsigned(env_.storage.load(count_key)).value_or(0);
  if (old.empty() && count >= max_keys_known) {
    ++env_.counters.entries_refused;
    return;
  }
  if (old.empty()) env_.storage.save(count_key, std::to_string(count + 1));
  if (fingerprint.empty() && count > 0) env_.storage.save(count_key, std::to_string(count - 1));
  if (!old.empty()) env_.storage.save(displaced_key(name), trusted_fingerprint_of(name));
  env_.storage.save(known_keys_key(name), fingerprint);
}

Result<void> KeyPins::check(const Name& name, const std::string& fingerprint, std::string_view where) const {
  const std::string known = fingerprint_of(name);
  if (known.empty() || known == fingerprint) return {};
  return make_error(
      ErrorCode::WrongIdentity,
      "the key behind {} has changed from {}; if that is expected, run {}: chordctl trust {}@{}",
      quote(name.text()), known, where, name.text(), fingerprint);
}

}  // namespace chordd
