#include "node/joining.hpp"

#include <algorithm>

#include "core/text.hpp"
#include "net/certificates.hpp"
#include "net/connection.hpp"
#include "net/dial.hpp"
#include "net/tls.hpp"
#include "overlay/roster.hpp"
#include "proto/link.pb.h"
#include "services/members/token.hpp"
#include "storage/files.hpp"

namespace chordd {
namespace {

constexpr const char* stored_token_addresses = "token addresses";
constexpr std::size_t largest_answer = 2 * limits::kib;
constexpr Duration time_to_be_greeted = 5s;
constexpr Duration time_to_redeem = 20s;

struct Welcome {
  std::string root;
  wire::RosterEntry grant;
};

/// One try at one address, on a loop of its own.
class Redeeming final : Connection::Handler {
 public:
  Redeeming(const wire::Token& token, const KeyPair& identity, const TlsContext& tls)
      : token_(token),
        identity_(identity),
        tls_(tls),

        deadline_(loop_, [this] { end(Error{ErrorCode::TimedOut, "no answer"}); }) {
    request_.set_authority_host(token.authority_host());
    request_.set_invitation(token.invitation());
    request_.set_proof(redemption_proof(token.secret(), identity.public_key()));
    request_.set_key(identity.public_key().bytes);
  }

  Result<Welcome> run(const Address& address) {
    deadline_.after(time_to_be_greeted);
    const Dial dial(
        loop_, address, [](const std::string&) { return false; },
        [this](Result<Descriptor> socket) {
          if (!socket) return end(socket.error());
          Handler& handler = *this;
          connection_.emplace(loop_, std::move(*socket), std::make_unique<TlsSession>(tls_, true),
                              largest_answer, handler);
        });
    loop_.run();
    return outcome_.value();
  }

 private:
  void on_secured(const TlsSession& session) override {
    member_ = session.peer_key().value_or(PublicKey());
    wire::Admission request;
    request.set_network(token_.network());
    connection_->send(Lane::Control, request.SerializeAsString(), {});
  }

  void on_frame(std::string_view header, const Payload& /*payload*/) override {
    if (root_.empty()) return on_greeting(header);
    on_redemption(header);
  }

  void on_greeting(std::string_view bytes) {
    wire::Admission answer;
    wire::RosterEntry entry;
    const bool parsed = parse(answer, bytes) && parse(entry, answer.grant());
    const auto authority = parsed ? key_of_root_certificate(answer.root()) : std::nullopt;
    const auto grant = verify_grant_certificate(answer.root(), entry.proof());
    if (!authority || authority->fingerprint() != to_hex(token_.network()) || !grant || grant->key != member_)
      return end(Error{ErrorCode::Refused, "it is no member of the token's network"});
    if (!grant->rights.empty()) return end(Error{ErrorCode::Refused, "it is only a limited member"});
    root_ = answer.root();
    authority_ = *authority;
    connection_->send(Lane::Control, request_.SerializeAsString(), {});
    deadline_.after(time_to_redeem);
  }

  void on_redemption(std::string_view bytes) {
    wire::Redemption answer;
    if (!parse(answer, bytes) || answer.outcome() == wire::Redemption::AUTHORITY_SILENT)
      return end(explain_refusal(wire::Redemption::AUTHORITY_SILENT));
    if (answer.outcome() == wire::Redemption::GRANTED) {
      const wire::RosterEntry& entry = answer.grant();
      const auto grant = verify_grant_certificate(root_, entry.proof());
      if (grant && entry.type() == wire::RosterEntry::GRANT && grant->key == identity_.public_key() &&
          grant->key.bytes == entry.key() && grant->name.text() == entry.name() &&
          grant->rights == entry.rights())
        return end(Welcome{root_, entry});
    } else if (identity_.verify(authority_, refusal_text(answer.outcome(), request_), answer.signature())) {
      return end(explain_refusal(answer.outcome()));
    }
    end(Error{ErrorCode::Refused, "its answer is not the authority's"});
  }

  void on_closed(const std::optional<Error>& error) override {
    end(error.value_or(Error{ErrorCode::Unreachable, "it hung up"}));
  }

  void end(Result<Welcome> outcome) {
    if (!outcome_) outcome_ = std::move(outcome);
    connection_.reset();
    loop_.stop();
  }

  const wire::Token& token_;
  const KeyPair& identity_;
  const TlsContext& tls_;
  wire::Redeem request_;
  EventLoop loop_;
  PublicKey member_;
  std::string root_;
  PublicKey authority_;
  std::optional<Connection> connection_;
  std::optional<Result<Welcome>> outcome_;
  Timer deadline_;
};

Result<void> redeem_token(const Settings& settings, const KeyPair& identity, StateStore& storage) {
  if (read_token(settings.invite))
    return invalid(
        "that is the token itself, which others could see; give a file that holds it, or - for standard "
        "input");
  const auto text =
      read_text_file(settings.invite == "-" ? "/dev/stdin" : settings.invite, "token file", 64 * limits::kib);
  const auto token = text ? read_token(*text) : text.error();
  if (!token) return token.error();
  const std::string network = to_hex(token->network());
  if (!settings.authority.empty() && settings.authority != network)
    return invalid("the token is from the authority {}, which the setting authority forbids", network);
  const auto tls = TlsContext::create(identity);
  if (!tls) return tls.error();
  std::vector<Address> addresses = settings.join;
  std::string remembered;
  for (const std::string& each : token->addresses()) {
    const Address address = *Address::parse(each);
    if (std::ranges::count(addresses, address) == 0) addresses.push_back(address);
    remembered += address.text() + " ";
  }
  std::string failures;
  for (const Address& address : addresses) {
    const Result<Welcome> welcome = Redeeming(*token, identity, *tls).run(address);
    if (welcome) {
      storage.save(stored_token_addresses, remembered);
      Roster::plant(storage, network, welcome->root, welcome->grant);
      return {};
    }
    if (welcome.error().code == ErrorCode::InvalidArgument) return welcome.error();
    failures += fmt::format("{}through {}, {}", failures.empty() ? "" : "; ", address.text(),
                            welcome.error().message);
  }
  return make_error(ErrorCode::Unreachable, "cannot redeem the token: {}", failures);
}

}  // namespace

Result<void> join_by_token(Settings& settings, const KeyPair& identity, StateStore& storage) {
  if (!settings.invite.empty() && !Roster::stored_grant(storage, settings, identity.public_key())) {
    if (auto redeemed = redeem_token(settings, identity, storage); !redeemed) return redeemed;
  }
  const auto grant = Roster::stored_grant(storage, settings, identity.public_key());
  if (!grant) return {};
  settings.name = grant->name;
  if (!grant->rights.empty() && settings.role == RoleSetting::Super)
    return invalid("this host is a limited member, and so cannot have the role super");
  if (!grant->rights.empty()) settings.role = RoleSetting::Edge;
  const std::string addresses = storage.load(stored_token_addresses);
  for (const std::string_view text : split(addresses, " ")) {
    const auto address = Address::parse(text);
    if (address && std::ranges::count(settings.join, *address) == 0) settings.join.push_back(*address);
  }
  return {};
}

}  // namespace chordd
