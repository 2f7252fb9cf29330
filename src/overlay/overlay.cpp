#include "overlay/overlay.hpp"

namespace chordd {

Overlay::Overlay(Environment& environment, Contact contact)
    : env(environment),
      deferred(env.clock),
      roster(env),
      self(std::move(contact), env.random.nonzero()),
      links(env, self, roster),
      ring(env, self, links),
      long_links(env, self, links, ring),
      table(env.settings, self, links, ring, long_links),
      shortcuts(env, links, ring),
      edge_peers(env, links, ring, long_links),
      uplink(env, self, links),
      router(env, self, links, ring, table, shortcuts, edge_peers, uplink),
      rpc(env, self, links, router),
      lookup(env, self, links, ring, table, rpc),
      broadcaster(env, self, links, ring, table, edge_peers, uplink),
      vivaldi(env, self, links, rpc) {
  const auto find_owner = [this](RingId id, Lane lane, Callback<Contact> done) {
    // Frames wait for a fence, so it is given up sooner.
    const Duration timeout = lane == Lane::Control ? rpc.upkeep_timeout() : 2 * rpc.rto();
    lookup.find_owner(
        id, timeout,
        [done = std::move(done)](const auto& found) {
          if (found) {
            done(found->contact);
          } else {
            done(found.error());
          }
        },
        lane);
  };
  shortcuts.find_owner = find_owner;
  long_links.find_owner = [find_owner](RingId id, Callback<Contact> done) {
    find_owner(id, Lane::Control, std::move(done));
  };
  ring.entered.connect([this] { uplink.step_off(); });
}

}  // namespace chordd
