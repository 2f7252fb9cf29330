#pragma once

#include "daemon/http_routes.hpp"
#include "net/listener.hpp"

namespace chordd {

/// All that the setting `http` switches on.
struct HttpPort {
  HttpPort(EventLoop& loop, const Log& log, const Settings& settings, const Counters& counters,
           Descriptor socket)
      : history(loop, counters),
        site(settings, history),
        server([this](const HttpRequest& request) { return site.answer(request); }),
        listener(loop, log, std::move(socket),
                 [this](Descriptor client) { server.serve(std::move(client)); }) {}

  History history;
  HttpRoutes site;
  HttpServer server;
  Listener listener;
};

}  // namespace chordd
