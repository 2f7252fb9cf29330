#include "overlay/ring.hpp"

#include <algorithm>
#include <cmath>

#include "core/digest.hpp"
#include "core/timing.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_list = 64;
/// Following predecessors is slow; after this many, a new lookup is quicker.
constexpr int max_redirects = 4;
/// When a successor fails, so many of the next are probed at once, lest each take its own time-out.
constexpr std::size_t probed_at_once = 4;
/// Each introduction may cost a dial; with this many peers in hand, no more are taken up.
constexpr std::size_t max_peers_known = 4096;
/// Changes within this time reach the predecessor as one.
constexpr Duration push_delay = 10ms;

constexpr Duration ask_again = 3s;

/// Of the linked super peers in (after, before) that were heard lately, the last.
const Contact* closest_heard(const Links& links, RingId after, RingId before, TimePoint now) {
  const Contact* closest = nullptr;
  for (const PeerLinkState* remote : links.all_linked()) {
    const bool alive = now - remote->failure_detector.last_heard() < timing::heard_lately &&
                       !links.doubtful(remote->contact.id);
    if (!remote->super || !alive || after == before || !between(remote->contact.ring_id, after, before))
      continue;
    closest = &remote->contact;
    after = closest->ring_id;
  }
  return closest;
}

}  // namespace

Ring::Ring(Environment& env, Self& self, Links& links)
    : env_(env),
      self_(self),
      links_(links),
      period_timer_(env.clock, [this] { on_period(); }),
      push_timer_(env.clock, [this] {
        if (predecessor_) links_.send(*predecessor_, neighbours());
      }) {
  links.on(this, &Ring::on_stabilize);
  links.on(this, &Ring::on_neighbours);
  links.on(this, &Ring::on_introduce);
  links.vacated.connect([this](PeerId peer) { on_vacated(peer); });
  links.revived.connect([this](const Contact& contact) { on_revived(contact); });
  links.greeted.connect([this](const Greeting& greeting) { on_greeted(greeting.contact); });
  links.interrupted.connect([this](PeerId peer) { on_interrupted(peer); });
  links.woke.connect([this] {
    // Whichever of them is running has taken over this peer's arc by now.
    for (std::size_t i = 0; i < std::min(probed_at_once, successors_.size()); ++i) ask(successors_[i]);
  });
}

void Ring::found() {
  entry_.reset();
  member_ = true;
  arc_start_ = self_.ring_id();
  period_ = env_.settings.ring_stabilize_min;
  period_timer_.after(period_);
  self_.set_ring_role(RingRole::Member);
  changed();
  entered();
}

void Ring::enter(const Contact& owner) {
  if (owner.ring_id == self_.ring_id()) return duplicate_id();
  self_.set_ring_role(RingRole::Entering);
  entry_ = Entry{owner, links_.hold(owner, Watch::Closely), entry_ ? entry_->redirects + 1 : 0};
  ask(owner);
}

void Ring::leave() {
  const bool was_member = std::exchange(member_, false);
  entry_.reset();
  predecessor_.reset();
  predecessor_hold_ = {};
  set_successors({});
  period_timer_.cancel();
  self_.set_ring_role(RingRole::Outside);
  if (was_member) changed();
}

double Ring::estimated_size() const {
  if (successors_.empty()) return 1;
  const auto count = static_cast<double>(successors_.size());
  if (is_predecessor(successors_.back().id)) return count + 1;
  const auto span = static_cast<double>(distance(self_.ring_id(), successors_.back().ring_id));
  return std::max(count + 1, count * 0x1p64 / span);
}

std::size_t Ring::list_length() const {
  if (env_.settings.ring_successors != 0) return env_.settings.ring_successors;
  const auto wanted = static_cast<std::size_t>(2 * std::log2(estimated_size()));
  // The estimate depends on the list, so a length that is nearly right is left alone.
  const bool near = successors_.size() >= wanted && successors_.size() <= wanted + 2;
  return std::clamp(near ? successors_.size() : wanted, shortest_list, max_list);
}

bool Ring::closer_than_successor(RingId id) const {
  return between(id, self_.ring_id(), successors_.empty() ? self_.ring_id() : successors_.front().ring_id);
}

bool Ring::accepts(const Contact& candidate, bool joining) const {
  if (between(candidate.ring_id, arc_start_, self_.ring_id())) return true;
  // Beyond a failed predecessor there may be live ones, which a member knows better than a joiner does.
  return !predecessor_ && !joining && candidate.ring_id != self_.ring_id();
}

wire::Neighbours Ring::neighbours() {
  wire::Neighbours message;
  message.set_member(member_);
  if (predecessor_) predecessor_->encode(*message.mutable_predecessor());
  encode_contacts(successors_, *message.mutable_successors());
  message.set_digest(leading_bits(sha256(message.SerializeAsString())));
  message.set_serial(++serial_);
  return message;
}

void Ring::ask(const Contact& contact) {
  wire::Stabilize message;
  message.set_joining(!member_);
  if (is_successor(contact.id)) message.set_known_digest(known_digest_);
  links_.send(contact, message);
}

void Ring::stabilize() {
  if (!successors_.empty()) ask(successors_.front());
}

void Ring::on_period() {
  if (changes_ >= 3) period_ /= 2;
  if (changes_ == 0) period_ = scaled(period_, 1.2);
  period_ = std::clamp(period_, env_.settings.ring_stabilize_min, env_.settings.ring_stabilize_max);
  changes_ = 0;
  period_timer_.after(env_.random.jitter(period_));
  stabilize();
}

void Ring::on_stabilize(const Contact& from, const wire::Stabilize& message) {
  if (!links_.is_super(from.id)) return;
  if (entry_ && !message.joining()) entry_->early_asker = from.id;
  if (member_ && !predecessor_ && !message.joining()) {
    // The asker may have given up a peer between the two that has since come back.
    if (const Contact* closer = closest_heard(links_, from.ring_id, self_.ring_id(), env_.now())) {
      on_stabilize(*closer, {});
      links_.check(*closer);
    }
  }
  if (!member_ || is_predecessor(from.id) || !accepts(from, message.joining())) {
    if (member_ && !is_predecessor(from.id)) {
      runner_up_ = from.id;
      if (predecessor_) links_.check(*predecessor_);
    }
    const wire::Neighbours answer = neighbours();
    if (answer.digest() != message.known_digest()) links_.send(from, answer);
    return;
  }

  const std::optional<Contact> displaced = std::exchange(predecessor_, from);
  const RingId old_start = std::exchange(arc_start_, from.ring_id);
  predecessor_hold_ = links_.hold(from, Watch::Closely);
  const bool was_alone = successors_.empty();
  if (was_alone) set_successors({from});
  wire::Neighbours answer = neighbours();
  if (displaced) links_.send(*displaced, answer);
  if (message.joining()) answer.set_arc_start(old_start.value);
  links_.send(from, answer);
  if (was_alone) stabilize();
  ++changes_;
  if (old_start != arc_start_) arc_moved(old_start);
  changed();
}

void Ring::on_entry_answer(const Contact& from, const wire::Neighbours& message) {
  const auto its_predecessor = Contact::decode(message.predecessor());
  if (its_predecessor && its_predecessor->id == self_.id()) {
    member_ = true;
    arc_start_ = message.has_arc_start() ? RingId{message.arc_start()} : self_.ring_id() - 1;
    period_ = env_.settings.ring_stabilize_min;
    period_timer_.after(period_);
    adopt_successor(from, message.successors());
    const PeerLinkState* asker = links_.linked(entry_->early_asker);
    entry_.reset();
    entered();
    if (asker != nullptr) on_stabilize(asker->contact, {});
    return;
  }
  if (its_predecessor && entry_->redirects < max_redirects &&
      RingRange{self_.ring_id(), from.ring_id}.contains(its_predecessor->ring_id)) {
    return enter(*its_predecessor);
  }
  leave();
  turned_away();
}

void Ring::on_neighbours(const Contact& from, const wire::Neighbours& message) {
  if (is_successor(from.id) && message.serial() < successors_serial_) {
    // Either this one was overtaken, or the other was a straggler from before a restart.
    known_digest_ = successors_serial_ = 0;
    return stabilize();
  }
  if (!message.member()) return on_vacated(from.id);
  if (!links_.is_super(from.id)) return;
  if (entry_ && entry_->successor.id == from.id) return on_entry_answer(from, message);
  if (!member_) return;
  const auto its_predecessor = Contact::decode(message.predecessor());
  if (!is_successor(from.id) && !closer_than_successor(from.ring_id)) {
    // A peer that has joined while this one slept may hold its arc, and the successor may be asleep itself.
    if (its_predecessor && between(its_predecessor->ring_id, self_.ring_id(), from.ring_id) &&
        contains(successors_, from.id) && !contains(successors_, its_predecessor->id))
      ask(*its_predecessor);
    return consider(from);
  }

  adopt_successor(from, message.successors());
  successors_serial_ = message.serial();
  const bool settled = its_predecessor && its_predecessor->id == self_.id();
  known_digest_ = settled ? message.digest() : 0;
  newcomer_.reset();
  if (settled) return;
  // The peer between the two may be on its way out, and the successor remembers only one who has asked.
  period_timer_.within(ask_again + 4 * links_.typical_rtt());
  if (its_predecessor && RingRange{self_.ring_id(), from.ring_id}.contains(its_predecessor->ring_id)) {
    if (closer_than_successor(its_predecessor->ring_id)) newcomer_ = its_predecessor;
    return consider(*its_predecessor);
  }
  stabilize();
}

void Ring::adopt_successor(const Contact& successor, const WireContacts& its_list) {
  std::vector<Contact> list{successor};
  const std::size_t length = list_length();
  for (Contact& next : decode_contacts(its_list, length - 1)) {
    if (!between(next.ring_id, list.back().ring_id, self_.ring_id())) break;
    if (next.id != self_.id()) list.push_back(std::move(next));
  }
  if (list == successors_) return;
  // A successor that the new one does not know belongs to another ring; this is how a merge spreads.
  if (!successors_.empty() && !contains(list, successors_.front().id)) {
    introduce(successors_.front(), successor);
  }
  set_successors(std::move(list));
  note_change();
}

void Ring::set_successors(std::vector<Contact> successors) {
  if (successors.empty() || !is_successor(successors.front().id)) {
    known_digest_ = successors_serial_ = 0;
    newcomer_.reset();
    successor_hold_ = successors.empty() ? Hold() : links_.hold(successors.front(), Watch::Closely);
  }
  successors_ = std::move(successors);
}

void Ring::note_change() {
  ++changes_;
  push_timer_.within(push_delay);
  // For the change with which this peer has entered.
  if (member_) self_.set_ring_role(RingRole::Member);
  changed();
}

void Ring::consider(const Contact& contact) {
  if (!member_ || contact.id == self_.id()) return;
  if (contact.ring_id == self_.ring_id()) return settle_clash(contact);
  if (closer_than_successor(contact.ring_id)) return ask(contact);
  if (is_successor(contact.id)) return;
  // Strictly closer at each hop, so an introduction cannot circle.
  const Contact* closest = &successors_.front();
  for (const auto* known : {&std::as_const(successors_), &acquaintances()}) {
    for (const Contact& each : *known) {
      const bool closer = closest->ring_id != contact.ring_id &&
                          in_arc(each.ring_id, closest->ring_id, contact.ring_id) && each.id != contact.id;
      if (closer && links_.usable(each)) closest = &each;
    }
  }
  if (!contains(successors_, contact.id)) introduce(contact, *closest);
}

void Ring::introduce(const Contact& contact, const Contact& to) {
  wire::Introduce message;
  contact.encode(*message.mutable_contact());
  links_.send(to, message);
}

void Ring::on_introduce(const Contact& /*from*/, const wire::Introduce& message) {
  if (links_.peers_known() > max_peers_known + env_.settings.limits_edge_peers) {
    ++env_.counters.entries_refused;
    return;
  }
  if (const auto contact = Contact::decode(message.contact())) consider(*contact);
}

void Ring::settle_clash(const Contact& other) {
  if (self_.id() < other.id) return introduce(self_.contact(), other);
  // The two may be the only bridge between their rings, and this end of it is about to move.
  if (!successors_.empty()) introduce(successors_.front(), other);
  duplicate_id();
}

void Ring::on_vacated(PeerId peer) {
  if (newcomer_ && newcomer_->id == peer) newcomer_.reset();
  if (entry_ && entry_->successor.id == peer) {
    leave();
    return turned_away();
  }
  const bool lost_predecessor = is_predecessor(peer);
  const bool lost_successor = is_successor(peer);
  if (!lost_predecessor && !lost_successor) return;
  if (lost_predecessor) {
    predecessor_.reset();
    predecessor_hold_ = {};
  }
  if (lost_successor) replace_successor();
  const PeerId runner_up = lost_predecessor ? std::exchange(runner_up_, PeerId::None) : PeerId::None;
  if (links_.linked(runner_up) != nullptr) links_.send(runner_up, neighbours());
  if (successors_.empty()) {
    const RingId old_start = std::exchange(arc_start_, self_.ring_id());
    arc_moved(old_start);
  }
  note_change();
}

void Ring::replace_successor() {
  const PeerId failed = successors_.front().id;
  const auto fit = [&](const Contact& each) { return each.id != failed && links_.usable(each); };
  std::vector<Contact> rest(std::ranges::find_if(successors_, fit), successors_.end());
  // The next of the list would take this peer as its predecessor, and with it the newcomer's arc.
  if (newcomer_ && fit(*newcomer_)) {
    std::erase_if(rest, [&](const Contact& each) { return each.id == newcomer_->id; });
    rest.insert(rest.begin(), *newcomer_);
  }
  if (rest.empty()) {
    // Any member will do: its predecessors lead back to the true successor.
    std::vector<Contact> known = acquaintances();
    if (predecessor_) known.push_back(*predecessor_);
    std::erase_if(known, [&](const Contact& each) { return !fit(each) || each.ring_id == self_.ring_id(); });
    const auto nearest = std::ranges::min_element(
        known, {}, [&](const Contact& each) { return distance(self_.ring_id(), each.ring_id); });
    if (nearest != known.end()) rest.push_back(*nearest);
  }
  set_successors(std::move(rest));
  for (std::size_t i = 1; i < std::min(probed_at_once, successors_.size()); ++i) links_.check(successors_[i]);
  stabilize();
}

void Ring::on_revived(const Contact& contact) {
  if (!member_ || !links_.is_super(contact.id)) return;
  // Its arc goes back to it at once, before it has had time to ask.
  if (between(contact.ring_id, arc_start_, self_.ring_id())) on_stabilize(contact, {});
  if (closer_than_successor(contact.ring_id)) ask(contact);
}

void Ring::on_greeted(const Contact& contact) {
  // A neighbour's new name or address. One that changed its place was dealt with as vacated.
  const bool new_predecessor = is_predecessor(contact.id) && *predecessor_ != contact;
  const bool new_successor = is_successor(contact.id) && successors_[0] != contact;
  if (is_predecessor(contact.id)) predecessor_ = contact;
  if (is_successor(contact.id)) successors_[0] = contact;
  if (new_predecessor || new_successor) note_change();
}

void Ring::on_interrupted(PeerId peer) {
  if (entry_ && entry_->successor.id == peer) ask(entry_->successor);
  if (is_successor(peer)) stabilize();
  if (is_predecessor(peer)) push_timer_.soon();
}

}  // namespace chordd
