#include "core/destination.hpp"

#include "core/limits.hpp"
#include "core/name.hpp"
#include "core/text.hpp"

namespace chordd {

Result<void> check_destination(const chord::Destination& to, std::string_view channel) {
  using chord::Scope;
  if (auto checked = check_label("channel", channel); !checked) return checked;
  if (to.scope < Scope::Unicast || to.scope > Scope::Range) return invalid("unknown scope");
  if (to.unheld < chord::Unheld::Bounce || to.unheld > chord::Unheld::Successor)
    return invalid("unknown policy");
  if (to.scope == Scope::Limit && to.count == 0)
    return invalid("a limited broadcast needs at least one peer");
  if (to.scope == Scope::Key && (to.names.size() != 1 || to.names[0].size() > 4 * limits::kib)) {
    return invalid("a message to a key needs one key, of at most 4KiB");
  }
  if (to.scope != Scope::Unicast && to.scope != Scope::Multicast) return {};
  if (to.names.empty()) return invalid("the message has no recipient");
  if (to.names.size() > limits::recipients) {
    return make_error(ErrorCode::TooLarge, "{} recipients are over the limit of {}", to.names.size(),
                      limits::recipients);
  }
  for (const std::string& name : to.names) {
    if (const auto recipient = Recipient::parse(name); !recipient) return recipient.error();
  }
  return {};
}

Error too_large(std::size_t limit) {
  return make_error(ErrorCode::TooLarge,
                    "the message is too large: the limit is {} ({} bytes; setting limits.message)",
                    format_size(limit), limit);
}

}  // namespace chordd
