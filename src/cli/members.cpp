#include <fmt/format.h>
#include <fmt/ranges.h>

#include "admin/admin.hpp"
#include "cli/commands.hpp"
#include "cli/output.hpp"
#include "view/table.hpp"

namespace chordd::cli {
namespace {

admin::Daemon daemon_of(const Arguments& arguments) {
  return {arguments.socket, arguments.timeout()};
}

std::string state_text(const admin::Member& member) {
  if (!member.fingerprint.empty()) return member.state;
  const auto minutes = std::chrono::ceil<std::chrono::minutes>(member.expires_in).count();
  return fmt::format("{}, for {}h{:02}m more", member.state, minutes / 60, minutes % 60);
}

int print_members(const chord::Result<admin::Listing>& listing, const Arguments& arguments) {
  if (!listing) return report(listing.error());
  std::vector<view::Row> rows{{"NAME", "KEY", "STATE", "RIGHTS"}};
  for (const admin::Member& each : listing->members) {
    rows.push_back({each.name, each.fingerprint, state_text(each),
                    each.rights.empty() ? "all" : fmt::format("{}", fmt::join(each.rights, " "))});
    if (!arguments.json) continue;
    const bool invited = each.fingerprint.empty();
    print_json({{"name", each.name},
                {"fingerprint", invited ? Json() : Json(each.fingerprint)},
                {"state", each.state},
                {"rights", each.rights.empty() ? Json() : Json(each.rights)},
                {"expires_in_ms", invited ? Json(each.expires_in.count()) : Json()},
                {"authority", listing->network},
                {"enforced", listing->enforced}});
  }
  if (arguments.json) return 0;
  print(view::to_table(rows));
  print(fmt::format("\nThe authority is {}. {}\n", listing->network,
                    listing->enforced
                        ? "Only members are admitted."
                        : "Others are still admitted as before, until 'chordctl members enforce'."));
  return 0;
}

}  // namespace

int run_members(const Arguments& arguments) {
  return print_members(admin::list(daemon_of(arguments)), arguments);
}

int run_members_init(const Arguments& arguments) {
  const int status = print_members(admin::init(daemon_of(arguments)), arguments);
  if (status == 0) warn("check the keys above, and back up authority.key in the daemon's state directory");
  return status;
}

int run_members_enforce(const Arguments& arguments) {
  return status_of(admin::enforce(daemon_of(arguments), arguments.force));
}

int run_invite(const Arguments& arguments) {
  const auto token =
      admin::invite(daemon_of(arguments), arguments.subject, arguments.allowed, arguments.expires);
  if (!token) return report(token.error());
  if (arguments.json) {
    print_json({{"token", *token}});
  } else {
    print(*token + "\n");
  }
  return 0;
}

int run_revoke(const Arguments& arguments) {
  const auto revoked = admin::revoke(daemon_of(arguments), arguments.subject);
  if (!revoked) return report(revoked.error());
  if (arguments.json) {
    print_json({{"revoked", revoked->fingerprints}, {"withdrawn", revoked->invitations}});
  } else {
    for (const std::string& each : revoked->fingerprints) print(fmt::format("revoked the key {}\n", each));
    for (std::size_t i = 0; i < revoked->invitations; ++i) print("withdrew a token\n");
  }
  if (!revoked->enforced && !revoked->fingerprints.empty())
    warn("that host may be able to return under a new identity, until 'chordctl members enforce'");
  if (!revoked->fingerprints.empty() && !arguments.json)
    warn("if it was a super peer, let 'chordctl store status' show three copies before you revoke another");
  return 0;
}

}  // namespace chordd::cli
