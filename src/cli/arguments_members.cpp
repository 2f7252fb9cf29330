#include "cli/commands.hpp"
#include "cli/options.hpp"

namespace chordd::cli {

void add_member_commands(CLI::App& app, Arguments& arguments) {
  CLI::App& members = add_command(app, "members", run_members,
                                  "List the members that the authority has named; init, enforce", arguments);
  members.require_subcommand(0, 1);
  add_command(members, "init", run_members_init,
              "Make this host the authority, and grant the peers that are online", arguments);
  add_command(members, "enforce", run_members_enforce, "From now on the network key admits nobody", arguments)
      .add_flag("--force", arguments.force, "Even if that locks out peers which are online");
  CLI::App& invite =
      add_command(app, "invite", run_invite, "Print a token with which one host can join", arguments);
  add_value(invite, "--expires", "DURATION", "Default: 24h",
            [&](const std::string& text) { arguments.expires = parse_duration("--expires", text); });
  invite
      .add_option("--allow", arguments.allowed,
                  "Only this: read: or write:, then topic:PATTERN, queue:NAME, key:PREFIX or peer:NAME")
      ->type_name("RIGHT")
      ->allow_extra_args(false)
      ->take_all();
  CLI::App& revoke =
      add_command(app, "revoke", run_revoke, "Shut a member out for good, or withdraw its token", arguments);
  invite.add_option("NAME", arguments.subject, "What the host will be called")->type_name("")->required();
  revoke.add_option("NAME", arguments.subject, "Or NAME@FINGERPRINT, for that key alone")
      ->type_name("")
      ->required();
}

}  // namespace chordd::cli
