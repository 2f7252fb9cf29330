#include "nats/handshake.hpp"

#include <openssl/crypto.h>

#include <nlohmann/json.hpp>

#include "core/digest.hpp"
#include "core/text.hpp"
#include "storage/files.hpp"

namespace chordd::nats {
namespace {

/// Clients decide by this what they may ask for.
constexpr const char* imitated_version = "2.9.0";
constexpr std::size_t longest_token = 1024;

}  // namespace

bool Access::admits(std::string_view given_token) const {
  // The digests have one length, so the time taken says nothing of the token.
  const std::string wanted = sha256(token);
  return token.empty() || CRYPTO_memcmp(wanted.data(), sha256(given_token).data(), wanted.size()) == 0;
}

Result<Access> load_access(const Settings& settings) {
  Access access;
  if (!settings.nats) return access;
  if (!settings.nats_token_file.empty()) {
    const auto text = read_text_file(settings.nats_token_file, "NATS token file", 64 * limits::kib);
    if (!text) return text.error();
    access.token = trim(*text);
    const auto is_visible = [](char letter) { return letter > ' ' && letter < 0x7f; };
    if (access.token.empty() || access.token.size() > longest_token ||
        !std::ranges::all_of(access.token, is_visible))
      return invalid(
          "the NATS token file {} must hold one word of up to {} ASCII characters, as from 'chordctl keygen'",
          quote(settings.nats_token_file), longest_token);
  }
  if (!settings.nats_certificate.empty()) {
    auto tls = TlsContext::for_server(settings.nats_certificate, settings.nats_key);
    if (!tls) return tls.error();
    access.tls = std::move(*tls);
  }
  return access;
}

std::string info_line(const ServerInfo& info, const Access& access) {
  nlohmann::json object{{"server_id", info.id},
                        // Its clients may not have shown the token yet.
                        {"server_name", access.token.empty() ? info.name : info.id},
                        {"version", imitated_version},
                        {"proto", 1},
                        {"go", ""},
                        {"host", info.address.host},
                        {"port", info.address.port},
                        {"headers", true},
                        {"max_payload", info.largest_payload},
                        {"client_id", info.client_id},
                        {"client_ip", info.client_ip}};
  if (!access.token.empty()) object["auth_required"] = true;
  if (access.tls) object["tls_required"] = true;
  return "INFO " + object.dump() + " \r\n";
}

Result<ClientOptions> parse_connect(std::string_view json, ClientOptions options) {
  const auto given = nlohmann::json::parse(json, nullptr, false);
  if (!given.is_object()) return invalid("Unknown Protocol Operation");
  // As Go reads JSON: keys match in any case, and null changes nothing.
  std::map<std::string, const nlohmann::json*> object;
  for (const auto& [key, value] : given.items()) {
    if (!value.is_null()) object[lower_ascii(key)] = &value;
  }
  for (const auto& [name, flag] : {std::pair("verbose", &options.verbose),
                                   {"pedantic", &options.pedantic},
                                   {"echo", &options.echo},
                                   {"headers", &options.headers},
                                   {"no_responders", &options.no_responders}}) {
    const auto found = object.find(name);
    if (found == object.end()) continue;
    if (!found->second->is_boolean()) return invalid("Unknown Protocol Operation");
    *flag = *found->second;
  }
  if (const auto found = object.find("auth_token"); found != object.end() && found->second->is_string())
    options.token = *found->second;
  if (const auto found = object.find("protocol");
      found != object.end() && *found->second != 0 && *found->second != 1)
    return invalid("invalid client protocol");
  if (options.no_responders && !options.headers) return invalid("no responders requires headers support");
  return options;
}

}  // namespace chordd::nats
