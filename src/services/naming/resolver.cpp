#include "services/naming/resolver.hpp"

#include "core/limits.hpp"
#include "core/text.hpp"
#include "services/naming/name_hints.hpp"

namespace chordd {
namespace {

constexpr std::size_t cache_size = 2 * limits::recipients;
constexpr Duration cache_life = 5min;
/// A multicast to thousands asks in waves, or its own queue would make the lookups look lost.
constexpr std::size_t max_under_way = 256;

bool fits(const Recipient& recipient, const Binding& binding) {
  return recipient.fingerprint.empty() || recipient.fingerprint == binding.key.fingerprint();
}

}  // namespace

Resolver::Resolver(Overlay& overlay) : overlay_(overlay), cache_(cache_size) {}

const Binding* Resolver::cached(const Recipient& recipient) {
  const Cached* entry = cache_.find(recipient.name.folded());
  const bool good = entry != nullptr && entry->expires > overlay_.env.now() &&
                    fits(recipient, entry->binding) &&
                    overlay_.roster.check_name(entry->binding.location.peer, recipient.name);
  return good ? &entry->binding : nullptr;
}

void Resolver::resolve(const Recipient& recipient, Duration timeout, Callback<Binding> done) {
  waiting_.push_back({recipient, overlay_.env.now() + timeout, std::move(done)});
  ask_waiting();
}

void Resolver::guess(const Recipient& recipient, std::function<void(const Binding&)> found) {
  const auto place = NameHints::nearest_place(overlay_, recipient.name);
  if (!place || under_way_ >= max_under_way / 2) return;
  wire::Resolve question;
  question.set_name(recipient.name.text());
  question.set_hint(true);
  overlay_.rpc.ask<wire::Resolved>(
      *place, question, overlay_.rpc.repeat_after(),
      [this, recipient, found = std::move(found)](const Result<wire::Resolved>& answer) {
        const auto binding = answer && answer->has_binding()
                                 ? Binding::verify(answer->binding(), overlay_.env.identity)
                                 : std::nullopt;
        if (binding && binding->name == recipient.name && !binding->released && fits(recipient, *binding) &&
            overlay_.roster.check_name(binding->location.peer, binding->name))
          found(*binding);
      });
}

void Resolver::ask_waiting() {
  for (; !waiting_.empty() && under_way_ < max_under_way; waiting_.pop_front()) {
    const Query& query = waiting_.front();
    wire::Resolve question;
    question.set_name(query.recipient.name.text());
    ++under_way_;
    const auto on_answer = [this, query](const Result<wire::Resolved>& answer) {
      --under_way_;
      ask_waiting();
      if (answer) return query.done(interpret(query.recipient, *answer));
      query.done(make_error(answer.error().code, "cannot look up {}: {}", quote(query.recipient.name.text()),
                            answer.error().message));
    };
    overlay_.rpc.ask<wire::Resolved>(query.recipient.name.ring_id(), question,
                                     query.deadline - overlay_.env.now(), on_answer);
  }
}

Result<Binding> Resolver::interpret(const Recipient& recipient, const wire::Resolved& answer) {
  const std::string name = quote(recipient.name.text());
  forget(recipient.name);
  if (!answer.has_binding()) {
    return make_error(ErrorCode::UnknownName, "unknown name {}: no peer in this network has it", name);
  }
  auto binding = Binding::verify(answer.binding(), overlay_.env.identity);
  if (!binding || binding->name != recipient.name || binding->released) {
    ++overlay_.env.counters.frames_malformed;
    return make_error(ErrorCode::Failed, "the binding given for {} is not genuine", name);
  }
  if (!overlay_.roster.check_name(binding->location.peer, binding->name))
    return make_error(ErrorCode::UnknownName, "unknown name {}: the peer that claims it may not have it",
                      name);
  // Halved, since the holder's clock may run at another rate.
  const std::chrono::milliseconds age(std::min(answer.incarnation_age_ms(), std::uint64_t{UINT32_MAX}) / 2);
  binding->begun_by = overlay_.env.now() - age;
  cache_.obtain(recipient.name.folded()) = {*binding, overlay_.env.now() + cache_life};
  if (fits(recipient, *binding)) return *binding;
  return make_error(ErrorCode::WrongIdentity, "{} belongs to the key {}, not to {}", name,
                    binding->key.fingerprint(), recipient.fingerprint);
}

}  // namespace chordd
