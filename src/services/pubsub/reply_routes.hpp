#pragma once

#include "core/lru_map.hpp"
#include "core/time.hpp"
#include "services/pubsub/publication.hpp"

namespace chordd {

/// Which peers have lately asked for replies at which topics, so that a reply needs no look-up and waits for
/// no subscription to spread. A requester that uses one inbox with a wildcard takes one entry, however often
/// it asks.
class ReplyRoutes {
 public:
  /// The name is folded.
  void note(const Publication& request, std::string requester, TimePoint now) {
    const bool siblings = request.reply_route == wire::Publication::SIBLINGS;
    routes_.obtain(key_of(request.channel, request.reply_to, siblings)) = {std::move(requester), now + life};
  }

  bool empty() const { return routes_.size() == 0; }

  /// Null if nobody has.
  const std::string* requester(std::string_view channel, std::string_view topic, TimePoint now) {
    for (const bool siblings : {false, true}) {
      const Route* route = routes_.size() == 0 ? nullptr : routes_.find(key_of(channel, topic, siblings));
      if (route != nullptr && now < route->expires) return &route->requester;
    }
    return nullptr;
  }

 private:
  struct Route {
    std::string requester;
    TimePoint expires;
  };

  /// By then the requester's subscription has long been announced.
  static constexpr Duration life = 1min;
  static constexpr std::size_t routes_remembered = 16'384;

  static std::string key_of(std::string_view channel, std::string_view topic, bool siblings) {
    return std::string(channel)
        .append(siblings ? "@*" : "@=")
        .append(siblings ? topic.substr(0, topic.rfind('.') + 1) : topic);
  }

  LruMap<std::string, Route> routes_{routes_remembered};
};

}  // namespace chordd
