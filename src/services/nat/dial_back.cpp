#include "services/nat/dial_back.hpp"

#include <algorithm>

namespace chordd {
namespace {

constexpr std::size_t max_dial_backs = 512;

}  // namespace

DialBack::DialBack(Overlay& overlay) : overlay_(overlay), env_(overlay.env) {
  overlay.rpc.serve(this, &DialBack::on_dial_back);
  overlay.links.on(this, &DialBack::on_answer_stun);
  env_.traversal.pass_on_stun = [this](const StunQuestion& question) { return pass_on(question); };
  overlay.ring.changed.connect(
      [this] { env_.traversal.serve_stun(env_.settings.nat_serve_stun && overlay_.ring.member()); });
}

void DialBack::on_dial_back(const Caller& caller, const wire::DialBack& question) {
  const PeerLinkState* remote = overlay_.links.linked(caller.peer);
  if (remote == nullptr || caller.origin) return;
  const Address seen{remote->seen_at.host, static_cast<std::uint16_t>(question.port())};
  const bool chooses = !question.address().empty() && !overlay_.roster.is_limited(caller.peer);
  const auto address = Address::parse(chooses ? question.address() : seen.text());
  if (!address) return overlay_.rpc.reply(caller, wire::DialBackResult());

  const Request request{caller, *address, seen.host};
  if (const auto under_way = being_dialled_.find(caller.peer); under_way != being_dialled_.end()) {
    if (caller.request != under_way->second.request) under_way->second.next = request;
    return;
  }
  if (being_dialled_.size() >= max_dial_backs) {
    ++env_.counters.entries_refused;
    return overlay_.rpc.reply(caller, wire::DialBackResult());
  }
  dial(request);
}

void DialBack::dial(const Request& request) {
  const PeerId peer = request.caller.peer;
  const PeerLinkState* remote = overlay_.links.linked(peer);
  LinkSessions& sessions = overlay_.links.link_sessions();
  if (remote == nullptr || sessions.is_shut()) return;
  being_dialled_[peer].request = request.caller.request;
  const Duration timeout = dial_back_timeout + remote->failure_detector.rtt.allowance();
  sessions.probe(request.address, peer, timeout, [this, request](const Result<PeerId>& reached) {
    wire::DialBackResult result;
    result.set_address(request.address.text());
    result.set_reached(static_cast<bool>(reached));
    result.set_seen_at(request.seen_at);
    overlay_.rpc.reply(request.caller, result);
    end_dial(request.caller.peer);
  });
}

void DialBack::end_dial(PeerId peer) {
  const std::optional<Request> next = std::move(being_dialled_.extract(peer).mapped().next);
  if (next) dial(*next);
}

bool DialBack::pass_on(const StunQuestion& question) {
  const std::vector<Address>& own = overlay_.self.contact().addresses;
  const auto is_elsewhere = [&](const Address& address) {
    return address.family() == question.client.family() && address.scope() >= question.client.scope() &&
           address.host != question.client.host && std::ranges::count(own, address.host, &Address::host) == 0;
  };
  std::vector<const Contact*> fit = overlay_.table.linked({});
  std::erase_if(fit,
                [&](const Contact* each) { return std::ranges::none_of(each->addresses, is_elsewhere); });
  if (fit.empty()) return false;
  wire::AnswerStun message;
  message.set_transaction(question.transaction);
  message.set_client(question.client.text());
  // Any one, so that a repeated question gets round a peer that cannot send UDP.
  return overlay_.links.send(*env_.random.pick(fit), message);
}

void DialBack::on_answer_stun(const Contact& from, const wire::AnswerStun& message) {
  const auto client = Address::parse(message.client());
  if (!client || client->family() == AddressFamily::Name ||
      message.transaction().size() != StunQuestion::transaction_size) {
    ++env_.counters.frames_malformed;
  } else if (overlay_.links.is_super(from.id)) {
    env_.traversal.answer_stun({message.transaction(), *client});
  }
}

}  // namespace chordd
