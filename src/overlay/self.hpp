#pragma once

#include <cstdint>
#include <optional>
#include <utility>
#include <vector>

#include "core/signal.hpp"
#include "overlay/contact.hpp"

namespace chordd {

/// What this peer tells others about itself, and where it is in the overlay.
class Self {
 public:
  Self(Contact contact, std::uint64_t run) : contact_(std::move(contact)), run_(run) {}

  const Contact& contact() const { return contact_; }
  PeerId id() const { return contact_.id; }
  RingId ring_id() const { return contact_.ring_id; }
  /// Differs from one start to the next.
  std::uint64_t run() const { return run_; }
  /// In the ring, or entering it.
  bool super() const { return super_; }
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
  void set_super(bool super) { update(super_, super, changed); }
  void set_location(const std::optional<Location>& location) { update(location_, location, moved); }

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

  Contact contact_;
  std::uint64_t run_;
  bool super_ = false;
  std::optional<Location> location_;
};

}  // namespace chordd
