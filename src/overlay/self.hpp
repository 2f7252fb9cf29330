#pragma once

#include <cstdint>
#include <optional>
#include <utility>
#include <vector>

#include "core/signal.hpp"
#include "overlay/contact.hpp"

namespace chordd {

enum class RingRole { Outside, Entering, Member };

/// What this peer tells others about itself, and where it is in the overlay.
class Self {
 public:
  Self(Contact contact, std::uint64_t run) : contact_(std::move(contact)), run_(run) {}

  const Contact& contact() const { return contact_; }
  PeerId id() const { return contact_.id; }
  RingId ring_id() const { return contact_.ring_id; }
  /// Differs from one start to the next.
  std::uint64_t run() const { return run_; }
  /// From where this run counts the tokens that it gives to programs, which may outlast it. It is below 2^62.
  std::uint64_t first_token() const { return run_ >> 2U; }
  /// In the ring, or entering it.
  bool super() const { return role_ != RingRole::Outside; }
  /// Empty while neither in the ring nor attached.
  const std::optional<Location>& location() const { return location_; }

  void set_name(const Name& name) {
    // By its text, since names that differ in case are equal.
    if (contact_.name.text() == name.text()) return;
    contact_.name = name;
    changed();
  }
  void set_ring_id(RingId id) { update(contact_.ring_id, id, changed); }
  void set_addresses(const std::vector<Address>& addresses) {
    update(contact_.addresses, addresses, changed);
  }
  /// Ring and Uplink call these before they raise their own `changed`.
  void set_ring_role(RingRole role) {
    const bool was_super = super();
    const std::optional<Location> before = location_;
    role_ = role;
    location_ = find_location();
    const bool has_moved = location_ != before;
    if (super() != was_super) changed();
    if (has_moved) moved();
  }
  void set_super_peer(std::optional<RingId> ring_id) {
    super_peer_ = ring_id;
    update(location_, find_location(), moved);
  }

  /// The contact or the role is new.
  Signal<> changed;
  /// The location is new.
  Signal<> moved;

 private:
  template <class T>
  static void update(T& field, const T& value, const Signal<>& signal) {
    if (field != value) {
      field = value;
      signal();
    }
  }

  std::optional<Location> find_location() const {
    if (role_ == RingRole::Member) return Location{ring_id(), id()};
    if (super_peer_) return Location{*super_peer_, id()};
    return std::nullopt;
  }

  Contact contact_;
  std::uint64_t run_;
  RingRole role_ = RingRole::Outside;
  std::optional<RingId> super_peer_;
  std::optional<Location> location_;
};

}  // namespace chordd
