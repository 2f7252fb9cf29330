#pragma once

#include "overlay/overlay.hpp"
#include "proto/naming.pb.h"

namespace chordd {

/// Has a super peer find out whether another running peer has this one's identity. If that is the one to
/// stay, this peer has given way by the time that `done` runs.
///
/// It takes a third peer, because the ring would bring a frame for this identity to whichever of the two it
/// met first.
inline void find_twin(Overlay& overlay, const Contact& helper, Duration timeout, CancelScope& scope,
                      Callback<void> done) {
  if (const PeerLinkState* remote = overlay.links.linked(helper.id);
      remote != nullptr && !remote->finds_twins)
    return overlay.deferred.call(Callback<void>(scope.guard(std::move(done))), Result<void>());
  wire::FindTwin question;
  *question.mutable_challenge() = overlay.links.twins().challenge();
  overlay.rpc.ask<wire::Ruling>(helper, question, timeout, scope,
                                [&overlay, done = std::move(done)](const Result<wire::Ruling>& ruling) {
                                  if (!ruling) return done(ruling.error());
                                  overlay.links.twins().hear(*ruling);
                                  done({});
                                });
}

}  // namespace chordd
