#include "node/credentials.hpp"

#include "core/limits.hpp"
#include "core/text.hpp"

namespace chordd {
namespace {

namespace fs = std::filesystem;

constexpr std::size_t largest_key_file = 64 * limits::kib;
/// Holds the path of the key file last used, unless that was the state directory's own, or `open_mark`.
constexpr const char* storage_key = "network_key_file";
constexpr const char* open_mark = "open";

bool present(const fs::path& path) {
  std::error_code error;
  return fs::exists(fs::symlink_status(path, error));
}

Error no_key() {
  return invalid(
      "no network key: give the network's key file with --network-key FILE, or use --open for a network that "
      "has none");
}

}  // namespace

Result<KeyPair> load_identity(const StateDirectory* directory, const Log& log) {
  if (directory == nullptr) return KeyPair::generate();
  const fs::path path = directory->identity();
  if (present(path)) {
    const auto text = read_text_file(path, "identity", largest_key_file);
    if (!text) return Error{ErrorCode::Failed, text.error().message};
    auto identity = KeyPair::from_pem(*text);
    if (identity) return identity;
    return make_error(ErrorCode::Failed,
                      "the identity {} is damaged: {}; restore it, or remove it to get a new one",
                      quote(path.string()), identity.error().message);
  }
  if (present(directory->database()))
    log.warning("{} is missing; making a new identity", quote(path.string()));
  auto identity = KeyPair::generate();
  if (!identity) return identity;
  if (const auto written = write_secret_file(path, identity->to_pem()); !written) return written.error();
  return identity;
}

Result<fs::path> choose_key_file(const Settings& settings, const StateDirectory* directory,
                                 StateStore& storage, bool may_found) {
  if (settings.open) {
    storage.save(storage_key, open_mark);
    return fs::path();
  }
  if (!settings.network_key.empty()) {
    const fs::path given = fs::absolute(settings.network_key).lexically_normal();
    if (const auto keys = read_network_keys(given); !keys) return keys.error();
    storage.save(storage_key,
                 directory != nullptr && given == directory->network_key() ? "" : given.string());
    return given;
  }
  if (directory == nullptr) return no_key();
  // Openness is never carried over unasked.
  const std::string last = storage.load(storage_key);
  if (!last.empty() && last != open_mark) return fs::path(last);
  if (present(directory->network_key())) return directory->network_key();
  // A peer that has been in a network, or may have been, must not slip into one of its own.
  if (!may_found || !settings.join.empty() || !last.empty() || !storage.load("known_peers").empty() ||
      present(directory->damaged_database())) {
    return no_key();
  }

  const auto key = generate_network_key();
  if (!key) return key.error();
  if (const auto written = write_secret_file(directory->network_key(), *key + "\n"); !written) {
    return written.error();
  }
  return directory->network_key();
}

Result<NetworkKeys> read_network_keys(const fs::path& file) {
  if (file.empty()) return NetworkKeys();
  const auto text = read_text_file(file, "network key file", largest_key_file);
  if (!text) return text.error();
  return parse_network_keys(*text, file.string());
}

}  // namespace chordd
