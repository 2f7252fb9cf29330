#include "sim/cryptography.hpp"

#include "sim/network.hpp"

namespace chordd::sim {
namespace {

constexpr std::size_t flight_size = 400;

/// The client speaks first and third. Each flight begins with its sender's key.
class ModelSession final : public SecureSession {
 public:
  ModelSession(PublicKey own, bool client) : own_(std::move(own)), client_(client) {}

  Result<std::string_view> decrypt(std::string_view received, std::string& to_send) override {
    const std::size_t before = heard_.size();
    const std::size_t taken = std::min(received.size(), awaited() - before);
    heard_.append(received.substr(0, taken));
    const bool answers = before < flight_size && heard_.size() >= flight_size;
    if (answers || (client_ && received.empty()))
      to_send += own_.bytes + std::string(flight_size - own_.bytes.size(), '.');
    return received.substr(taken);
  }

  Result<void> encrypt(std::string_view plain, std::string& to_send) override {
    to_send.append(plain);
    return {};
  }

  std::optional<PublicKey> peer_key() const override {
    return heard_.size() == awaited() ? std::optional(PublicKey{heard_.substr(0, PublicKey::size)})
                                      : std::nullopt;
  }

 private:
  std::size_t awaited() const { return client_ ? flight_size : 2 * flight_size; }

  PublicKey own_;
  bool client_;
  std::string heard_;
};

std::string tag_of(std::string_view key, std::uint64_t number) {
  return fmt::format("{:016x}", fold(number, key));
}

}  // namespace

std::unique_ptr<SecureSession> ModelCryptography::start_session(bool client) {
  return std::make_unique<ModelSession>(key_, client);
}

std::string ModelCryptography::new_key() {
  return fmt::format("{:016x}", random_.next());
}

std::string ModelCryptography::seal(std::string_view key, std::uint64_t number, std::string_view plain) {
  return std::string(plain) + tag_of(key, number);
}

std::optional<std::string> ModelCryptography::unseal(std::string_view key, std::uint64_t number,
                                                     std::string_view sealed) {
  const std::string tag = tag_of(key, number);
  if (!sealed.ends_with(tag)) return std::nullopt;
  return std::string(sealed.substr(0, sealed.size() - tag.size()));
}

}  // namespace chordd::sim
