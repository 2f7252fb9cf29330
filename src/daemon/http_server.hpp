#pragma once

#include <functional>
#include <map>
#include <memory>
#include <string>

#include "net/descriptor.hpp"

namespace chordd {

struct HttpRequest {
  /// From the Host header, with its port.
  std::string host;
  std::string path;
  std::map<std::string, std::string> query;
};

struct HttpResponse {
  unsigned status = 200;
  std::string body;
  std::string type = "text/plain; charset=utf-8";
};

/// Answers one GET or HEAD on each connection, on threads of its own, so that no client holds the peer up.
class HttpServer {
 public:
  /// The handler may block, and runs on so many threads at once.
  static constexpr std::size_t workers = 6;

  explicit HttpServer(std::function<HttpResponse(const HttpRequest&)> handler);
  ~HttpServer();

  /// From any thread.
  void serve(Descriptor socket);

 private:
  class Exchange;
  struct Parts;

  std::unique_ptr<Parts> parts_;
};

}  // namespace chordd
