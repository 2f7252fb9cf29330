#include "core/digest.hpp"

#include <openssl/evp.h>

#include <array>
#include <stdexcept>

namespace chordd {
namespace {

std::optional<std::string> digest_by(const EVP_MD* algorithm, std::string_view bytes) {
  std::array<unsigned char, EVP_MAX_MD_SIZE> out{};
  unsigned size = 0;
  if (algorithm == nullptr) return std::nullopt;
  if (EVP_Digest(bytes.data(), bytes.size(), out.data(), &size, algorithm, nullptr) != 1) return std::nullopt;
  return std::string(out.begin(), out.begin() + size);
}

}  // namespace

std::string sha256(std::string_view bytes) {
  static const EVP_MD* const algorithm = EVP_MD_fetch(nullptr, "SHA256", nullptr);
  if (auto hash = digest_by(algorithm, bytes)) return std::move(*hash);
  throw std::runtime_error("OpenSSL offers no SHA-256");
}

std::optional<std::string> digest(const std::string& algorithm, std::string_view bytes) {
  return digest_by(EVP_get_digestbyname(algorithm.c_str()), bytes);
}

std::uint64_t leading_bits(std::string_view bytes) {
  std::uint64_t value = 0;
  for (const char byte : bytes.substr(0, 8)) value = value << 8U | static_cast<unsigned char>(byte);
  return value;
}

}  // namespace chordd
