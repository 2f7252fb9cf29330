#include "node/host.hpp"

#include "core/digest.hpp"
#include "core/setting_table.hpp"
#include "core/text.hpp"
#include "net/sockets.hpp"
#include "node/credentials.hpp"
#include "node/joining.hpp"
#include "storage/database.hpp"
#include "storage/shared_home.hpp"
#include "storage/sqlite_disk.hpp"

namespace chordd {

namespace fs = std::filesystem;

Host::Host(Settings settings, Log::Sink sink)
    : settings_(std::move(settings)), log_(std::move(sink), settings_.log_level) {}

Result<std::unique_ptr<Host>> Host::open(Settings settings, Log::Sink sink) {
  if (const auto checked = check_settings(settings); !checked) return checked.error();
  try {
    std::unique_ptr<Host> host(new Host(std::move(settings), std::move(sink)));
    if (const auto opened = host->open_state(); !opened) return opened.error();
    if (const auto opened = host->open_peer(); !opened) return opened.error();
    return host;
  } catch (const std::runtime_error& error) {
    // How Asio and the standard library say that descriptors or threads have run out.
    return make_error(ErrorCode::Failed, "cannot start the peer: {}", error.what());
  }
}

namespace {

void note_shared_directory(const fs::path& directory, const Log& log) {
  if (directory.filename() == "host-" + host_name()) {
    std::error_code error;
    if (fs::exists(directory / "identity.key", error)) return;
    log.warning(
        "this host is new in a shared home, so it gets an identity of its own in {}; if it has only been "
        "renamed, stop the daemon and move its earlier state there",
        quote(directory.string()));
  } else if (!claim_for_host(directory, host_name())) {
    log.warning(
        "the state directory {} is on a network file system, and another host has used it; two must never "
        "use it at once",
        quote(directory.string()));
  }
}

}  // namespace

Result<void> Host::open_state() {
  if (!settings_.state_dir.empty()) {
    auto directory = StateDirectory::open(settings_.state_dir);
    if (!directory) return directory.error();
    directory_ = std::move(*directory);
    if (is_on_network_file_system(settings_.state_dir)) note_shared_directory(settings_.state_dir, log_);
  }
  auto identity = load_identity(directory_ ? &*directory_ : nullptr, log_);
  if (!identity) return identity.error();
  identity_ = std::move(*identity);
  if (settings_.name && !settings_.name->available_to(identity_->public_key())) {
    return invalid("the name {} is shaped like a fingerprint, and belongs to that key",
                   quote(settings_.name->text()));
  }
  if (!directory_) {
    storage_ = std::make_unique<StateStore>();
    disk_ = std::make_unique<MemoryDisk>(loop_, records_in_memory_, Duration::zero());
    return {};
  }
  auto database = Database::open(directory_->database(), log_, [this](const Error& error) {
    loop_.post([this, error] { log_.warning("{}; will keep trying", error.message); });
  });
  if (!database) return database.error();
  storage_ = std::move(*database);
  auto disk = SqliteDisk::open(directory_->data(), log_, loop_,
                               [this](std::function<void()> work) { loop_.post(std::move(work)); });
  if (!disk) return disk.error();
  disk_ = std::move(*disk);
  return {};
}

Result<void> Host::open_api_socket() {
  if (settings_.socket.empty()) return {};
  const auto owner_and_group = fs::perms::owner_all | fs::perms::group_read | fs::perms::group_exec;
  if (auto made = make_directory(fs::absolute(settings_.socket).parent_path(), owner_and_group); !made)
    return made;
  auto socket = listen_unix(settings_.socket);
  if (!socket) return socket.error();
  api_listener_.emplace(loop_, log_, std::move(*socket),
                        [this](Descriptor client) { api_->serve(std::move(client)); });
  return {};
}

Host::~Host() {
  if (api_listener_) unlink(settings_.socket.c_str());
}

Result<void> Host::open_peer() {
  // Before the key, so that a start that fails has not founded a network on disk.
  auto listening = listen_tcp(settings_.listen);
  if (!listening && listening.error().code == ErrorCode::InUse)
    return Error{ErrorCode::InUse, listening.error().message + " with --listen"};
  if (!listening) return listening.error();
  if (auto opened = open_api_socket(); !opened) return opened;
  if (auto joined = join_by_token(settings_, *identity_, *storage_); !joined) return joined;
  auto keys = load_first_keys();
  if (!keys) return keys.error();
  auto tls = TlsContext::create(*identity_);
  if (!tls) return tls.error();
  const auto seed = secure_random(sizeof(std::uint64_t));
  if (!seed) return seed.error();

  random_.emplace(leading_bits(*seed));
  cryptography_.emplace(*tls);
  transport_.emplace(loop_, log_, settings_, counters_,
                     TlsTransport::Credentials{std::move(*tls), identity_->public_key(), std::move(*keys)},
                     std::move(*listening));
  traversal_.emplace(loop_, log_, counters_, *transport_);
  environment_.emplace(Environment{settings_, *identity_, log_, loop_, *random_, *transport_, *traversal_,
                                   *storage_, *disk_, *cryptography_, counters_});
  peer_.emplace(*environment_);
  if (const auto shut_out = peer_->members.sync.problem()) {
    if (!settings_.invite.empty()) return invalid("{}", shut_out->message);
    log_.error("{}", shut_out->message);
  }
  api_.emplace(loop_, *peer_);
  open_authority();
  return {};
}

bool Host::is_member() const {
  return Roster::stored_grant(*storage_, settings_, identity_->public_key()).has_value();
}

Result<NetworkKeys> Host::load_keys(const Settings& settings) {
  const auto key_file =
      choose_key_file(settings, directory_ ? &*directory_ : nullptr, *storage_, !is_member());
  auto keys = key_file ? read_network_keys(*key_file) : key_file.error();
  if (keys) key_file_ = *key_file;
  return keys;
}

/// A member's grant admits it. A key that nobody else has keeps it from being taken for an open peer.
Result<NetworkKeys> Host::load_first_keys() {
  auto keys = load_keys(settings_);
  if (keys || !is_member()) return keys;
  if (!settings_.network_key.empty())
    log_.info("{}; going on with this member's grant alone", keys.error().message);
  const auto unshared = generate_network_key();
  if (!unshared) return unshared.error();
  return NetworkKeys{*unshared};
}

void Host::open_authority() {
  Administration& administration = peer_->members.administration;
  administration.keep_secret = [this](const std::string& secret) -> Result<void> {
    if (!directory_) return invalid("a peer without a state directory cannot keep the authority's key");
    return write_secret_file(directory_->authority(), secret);
  };
  std::error_code error;
  if (!directory_ || !fs::exists(directory_->authority(), error)) return;
  const auto secret = read_text_file(directory_->authority(), "authority's key", 64 * limits::kib);
  const auto taken = secret ? administration.take_authority(*secret) : secret.error();
  if (!taken)
    log_.warning("cannot use {}: {}", quote(directory_->authority().string()), taken.error().message);
}

void Host::rest() {
  if (auto* disk = dynamic_cast<SqliteDisk*>(disk_.get())) disk->rest();
}

void Host::run() {
  peer_->start();
  loop_.run();
}

void Host::shut_down() {
  peer_->leave([this] { loop_.post([this] { loop_.stop(); }); });
}

void Host::bar(std::vector<std::string> fingerprints) {
  settings_.barred = std::move(fingerprints);
  transport_->break_barred_links();
}

Result<std::size_t> Host::reload_keys(const std::string& file) {
  if (key_file_.empty()) return std::size_t{0};
  Settings wanted = settings_;
  wanted.network_key = file.empty() ? key_file_.string() : file;
  const auto keys = load_keys(wanted);
  if (!keys && peer_->overlay.roster.enforced()) return std::size_t{0};
  if (!keys) return keys.error();
  transport_->set_keys(*keys);
  return keys->size();
}

}  // namespace chordd
