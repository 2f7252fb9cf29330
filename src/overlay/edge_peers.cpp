#include "overlay/edge_peers.hpp"

namespace chordd {
namespace {
constexpr std::size_t most_successors_offered = 6;
constexpr Duration tell_delay = 100ms;
}  // namespace

EdgePeers::EdgePeers(Environment& env, Links& links, Ring& ring)
    : env_(env), links_(links), ring_(ring), tell_timer_(env.clock, [this] {
        if (!evacuating_ && alternatives() != told_) tell_all(wire::Attachment::ATTACHED);
      }) {
  links.on(this, &EdgePeers::on_attach);
  links.on(this, &EdgePeers::on_detach);
  links.lost.connect([this](PeerId peer) {
    if (!has(peer)) return;
    // A frozen edge peer must not wake believing that it is still attached.
    if (links_.linked(peer) == nullptr) links_.drop(peer);
    remove(peer);
  });
  links.greeted.connect([this](const Greeting& greeting) {
    if (has(greeting.contact.id)) attached_.at(greeting.contact.id).contact = greeting.contact;
  });
  ring.changed.connect([this] { on_ring_changed(); });
}

void EdgePeers::evacuate() {
  evacuating_ = true;
  tell_all(wire::Attachment::MOVE_ON);
}

void EdgePeers::on_attach(const Contact& from, const wire::Attach& /*message*/) {
  const bool full = !has(from.id) && attached_.size() >= env_.settings.limits_edge_peers;
  if (full) ++env_.counters.entries_refused;
  if (!ring_.member() || evacuating_ || full) {
    links_.send(from.id, attachment(wire::Attachment::REFUSED));
    return remove(from.id);
  }
  links_.send(from.id, attachment(wire::Attachment::ATTACHED));
  if (attached_.try_emplace(from.id, Attached{from, links_.hold(from, Watch::Closely)}).second) gained(from);
}

void EdgePeers::on_detach(const Contact& from, const wire::Detach& /*message*/) {
  remove(from.id);
}

void EdgePeers::remove(PeerId peer) {
  const auto node = attached_.extract(peer);
  if (!node.empty()) lost(node.mapped().contact);
}

void EdgePeers::on_ring_changed() {
  if (ring_.member()) return tell_timer_.within(tell_delay);
  evacuating_ = false;
  tell_all(wire::Attachment::REFUSED);
  while (!attached_.empty()) remove(attached_.begin()->first);
}

std::vector<Contact> EdgePeers::alternatives() const {
  std::vector<Contact> contacts = ring_.successors();
  contacts.resize(std::min(contacts.size(), most_successors_offered));
  const auto& predecessor = ring_.predecessor();
  if (predecessor && !contains(contacts, predecessor->id)) contacts.push_back(*predecessor);
  return contacts;
}

wire::Attachment EdgePeers::attachment(wire::Attachment::State state) const {
  wire::Attachment message;
  message.set_state(state);
  encode_contacts(alternatives(), *message.mutable_alternatives());
  return message;
}

void EdgePeers::tell_all(wire::Attachment::State state) {
  told_ = alternatives();
  if (attached_.empty()) return;
  const Payload payload = encode(attachment(state));
  for (const auto& [peer, edge] : attached_) links_.send(peer, header_for<wire::Attachment>(), payload);
}

}  // namespace chordd
