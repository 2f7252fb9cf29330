#include "services/streams/ports.hpp"

#include <algorithm>

#include "core/gather.hpp"
#include "core/text.hpp"
#include "services/streams/duplex_stream.hpp"

namespace chordd {
namespace {

constexpr Duration pin_again_after = 10s;
constexpr std::size_t longest_reason = 200;

Error caller_gone() {
  return {ErrorCode::NotFound, "the caller has gone"};
}

}  // namespace

Ports::Ports(Overlay& overlay, const NameLease& name_lease, Resolver& resolver, EndToEndSessions& sessions)
    : overlay_(overlay),
      name_lease_(name_lease),
      resolver_(resolver),
      sessions_(sessions),
      tokens_made_(overlay.self.first_token()),
      pin_timer_(overlay.env.clock, [this] { pin_all(); }) {
  sessions.on_purpose(wire::Note::Open::PORT, [this](const auto& session, const wire::Note::Open& open) {
    offer(session, open.channel());
  });
  sessions.refused.connect(
      [this](const EndToEndSession& session, const wire::Note::Open& open, const Error& error) {
        if (open.purpose() == wire::Note::Open::PORT) report_refusal(session, open.channel(), error);
      });
}

std::string Ports::own_name() const {
  return quote(name_lease_.name().text());
}

Error Ports::not_exposed(const std::string& service) const {
  return make_error(ErrorCode::NoListener, "{} does not expose {}; run 'chordctl expose' there", own_name(),
                    quote(service));
}

Result<void> Ports::expose(const std::string& name, Service service, Duration timeout,
                           std::function<void(std::vector<std::string>)> done) {
  if (services_.contains(name))
    return make_error(ErrorCode::InUse, "another program here exposes {} already", quote(name));
  // Or whoever called first under the name would lock that key out.
  for (const Recipient& each : service.allowed) {
    if (sessions_.key_pins.fingerprint_of(each.name).empty())
      sessions_.key_pins.remember(each.name, each.fingerprint);
  }
  const std::set<std::string> names = unpinned(service);
  services_[name] = std::move(service);
  const auto on_tried =
      gather_outcomes(names.size() + 1, [this, name, done = std::move(done)](const Result<void>&) {
        const auto found = services_.find(name);
        const std::set<std::string> left =
            found == services_.end() ? std::set<std::string>() : unpinned(found->second);
        done({left.begin(), left.end()});
      });
  for (const std::string& each : names) pin(each, timeout, on_tried);
  overlay_.deferred.call(on_tried, Result<void>());
  pin_timer_.within(pin_again_after);
  return {};
}

std::set<std::string> Ports::unpinned(const Service& service) const {
  std::set<std::string> names;
  for (const Recipient& each : service.allowed) {
    if (each.fingerprint.empty() && sessions_.key_pins.fingerprint_of(each.name).empty())
      names.insert(each.name.text());
  }
  return names;
}

/// Pinning does not wait for a first call, since by then the name may have passed to another key.
void Ports::pin(const std::string& name, Duration timeout, const Callback<void>& done) {
  const Name parsed = *Name::parse(name);
  resolver_.resolve({parsed}, timeout, [this, parsed, done](const Result<Binding>& binding) {
    if (binding && sessions_.key_pins.fingerprint_of(parsed).empty())
      sessions_.key_pins.remember(parsed, binding->key.fingerprint());
    done({});
  });
}

void Ports::pin_all() {
  std::set<std::string> names;
  for (const auto& [name, service] : services_) names.merge(unpinned(service));
  for (const std::string& name : names) pin(name, pin_again_after, [](const Result<void>&) {});
  if (!services_.empty()) pin_timer_.after(pin_again_after);
}

void Ports::withdraw(const std::string& name) {
  services_.erase(name);
  std::erase_if(offers_, [&](const auto& entry) {
    if (entry.second.service == name) entry.second.session->refuse(not_exposed(name));
    return entry.second.service == name;
  });
}

/// A name counts only for calls that are made under it, since those are what `trust` ends.
bool Ports::allows(const Service& service, const EndToEndSession& session) const {
  const std::string fingerprint = session.fingerprint();
  return service.allow_all || std::ranges::any_of(service.allowed, [&](const Recipient& each) {
           if (!each.fingerprint.empty()) return each.fingerprint == fingerprint;
           return (each.name == session.name() || looks_like_fingerprint(each.name.text())) &&
                  sessions_.key_pins.trusted_fingerprint_of(each.name) == fingerprint;
         });
}

void Ports::offer(const std::shared_ptr<EndToEndSession>& session, const std::string& service) {
  const auto turn_away = [&](const Error& error) {
    report_refusal(*session, service, error);
    session->refuse(error);
  };
  const auto found = services_.find(service);
  if (found == services_.end()) return turn_away(not_exposed(service));
  if (!allows(found->second, *session))
    return turn_away(make_error(ErrorCode::Refused, "{} does not allow {} with the key {} to use {}",
                                own_name(), quote(session->name().text()), session->fingerprint(),
                                quote(service)));
  const std::uint64_t token = ++tokens_made_;
  if (!found->second.on_caller({session->name().text(), session->fingerprint(), token}))
    return turn_away(make_error(ErrorCode::Overloaded, "the program that exposes {} at {} is not keeping up",
                                quote(service), own_name()));
  offers_[token] = {session, service};
  // An opener sends nothing before it is welcome.
  session->user = {.on_failed = [this, token](const Error&) { offers_.erase(token); }};
}

void Ports::report_refusal(const EndToEndSession& session, const std::string& service, const Error& error) {
  const auto found = services_.find(service);
  if (found != services_.end() &&
      found->second.on_caller({session.name().text(), session.fingerprint(), error}))
    return;
  overlay_.env.log.warning("refused {}@{} the service {}: {}", session.name().text(), session.fingerprint(),
                           quote(service), found == services_.end() ? "it is not exposed" : error.message);
}

Result<std::shared_ptr<StreamEnd>> Ports::accept(std::uint64_t token) {
  const auto found = offers_.extract(token);
  if (!found) return caller_gone();
  const std::shared_ptr<EndToEndSession>& session = found.mapped().session;
  session->send(sessions_.welcome());
  const auto stream =
      std::make_shared<DuplexStream>(overlay_.env.clock, session, session->name().text(), std::nullopt);
  stream->act_as_connection();
  return {stream};
}

Result<void> Ports::refuse(std::uint64_t token, std::string_view reason) {
  const auto found = offers_.extract(token);
  if (!found) return caller_gone();
  found.mapped().session->refuse(make_error(ErrorCode::Refused, "{} at {} does not take the connection: {}",
                                            quote(found.mapped().service), own_name(),
                                            escape(reason.substr(0, longest_reason))));
  return {};
}

std::shared_ptr<StreamEnd> Ports::open(const Recipient& to, const std::string& service, Duration timeout) {
  wire::Note::Open open;
  open.set_purpose(wire::Note::Open::PORT);
  open.set_channel(service);
  const auto stream = std::make_shared<DuplexStream>(overlay_.env.clock, sessions_.open(to, open, timeout),
                                                     to.name.text(), timeout);
  stream->act_as_connection();
  return stream;
}

}  // namespace chordd
