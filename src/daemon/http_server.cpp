#include "daemon/http_server.hpp"

#include <glib.h>

#include <boost/asio/ip/tcp.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/thread_pool.hpp>
#include <boost/beast/core/flat_buffer.hpp>
#include <boost/beast/core/tcp_stream.hpp>
#include <boost/beast/http.hpp>
#include <list>
#include "net/sockets.hpp"

namespace chordd {
namespace {

namespace asio = boost::asio;
namespace http = boost::beast::http;
using boost::system::error_code;

constexpr std::size_t max_connections = 128;
constexpr std::uint32_t largest_header = 32 * 1024;
constexpr std::chrono::seconds patience{10};

/// False if it is malformed.
bool parse_query(std::string_view text, std::map<std::string, std::string>& query) {
  GUriParamsIter iterator;
  g_uri_params_iter_init(&iterator, text.data(), static_cast<gssize>(text.size()), "&",
                         G_URI_PARAMS_WWW_FORM);
  GError* error = nullptr;
  for (char *key = nullptr, *value = nullptr; g_uri_params_iter_next(&iterator, &key, &value, &error) != 0;) {
    query[key] = value;
    g_free(key);
    g_free(value);
  }
  const bool sound = error == nullptr;
  g_clear_error(&error);
  return sound;
}

}  // namespace

struct HttpServer::Parts {
  std::function<HttpResponse(const HttpRequest&)> handler;
  /// Oldest first.
  std::list<std::weak_ptr<Exchange>> open;
  asio::thread_pool io{1};
  asio::thread_pool pool{workers};
};

class HttpServer::Exchange : public std::enable_shared_from_this<Exchange> {
 public:
  Exchange(Parts& server, Descriptor socket) : server_(server), stream_(server.io.get_executor()) {
    error_code failed;
    // The family matters only for making addresses.
    if (!stream_.socket().assign(asio::ip::tcp::v6(), socket.get(), failed)) socket.release();
    parser_.header_limit(largest_header);
  }

  void begin() {
    stream_.expires_after(patience);
    http::async_read_header(
        stream_, buffer_, parser_,
        [self = shared_from_this()](error_code error, std::size_t) { self->on_request(error); });
  }

  void end() { stream_.close(); }

 private:
  void on_request(const error_code& error) {
    if (error == http::error::header_limit) return answer({431, "the request is too long\n"});
    if (error) return answer({400, "the request is malformed\n"});
    const auto& message = parser_.get();
    if (message.method() != http::verb::get && message.method() != http::verb::head)
      return answer({405, "this port is read-only\n"});
    const std::string_view target = message.target();
    const std::size_t mark = std::min(target.find('?'), target.size());
    HttpRequest request{std::string(message[http::field::host]), std::string(target.substr(0, mark))};
    if (mark + 1 < target.size() && !parse_query(target.substr(mark + 1), request.query))
      return answer({400, "the query is malformed\n"});
    asio::post(server_.pool, [self = shared_from_this(), request]() mutable {
      Parts& server = self->server_;
      HttpResponse response = self->handle(request);
      asio::post(server.io,
                 [self = std::move(self), response = std::move(response)] { self->answer(response); });
    });
  }

  HttpResponse handle(const HttpRequest& request) const {
    try {
      return server_.handler(request);
    } catch (const std::exception& error) {
      return {500, std::string(error.what()) + "\n"};
    }
  }

  void answer(const HttpResponse& response) {
    response_.result(response.status);
    response_.set(http::field::content_type, response.type);
    response_.set(http::field::cache_control, "no-store");
    response_.set(http::field::allow, "GET, HEAD");
    response_.set("X-Content-Type-Options", "nosniff");
    response_.set("Content-Security-Policy",
                  "default-src 'none'; script-src 'self'; connect-src 'self'; style-src 'unsafe-inline'; "
                  "img-src data:; frame-ancestors 'none'");
    response_.keep_alive(false);
    response_.content_length(response.body.size());
    if (parser_.get().method() != http::verb::head) response_.body() = response.body;
    stream_.expires_after(patience);
    http::async_write(stream_, response_, [self = shared_from_this()](error_code error, std::size_t) {
      if (!error && !self->stream_.socket().shutdown(asio::socket_base::shutdown_send, error)) self->drain();
    });
  }

  /// Closing with bytes unread would reset the connection, and lose the answer.
  void drain() {
    stream_.async_read_some(buffer_.prepare(4096),
                            [self = shared_from_this()](error_code error, std::size_t) {
                              if (!error) self->drain();
                            });
  }

  Parts& server_;
  boost::beast::tcp_stream stream_;
  boost::beast::flat_buffer buffer_;
  http::request_parser<http::empty_body> parser_;
  http::response<http::string_body> response_;
};

HttpServer::HttpServer(std::function<HttpResponse(const HttpRequest&)> handler)
    : parts_(std::make_unique<Parts>()) {
  parts_->handler = std::move(handler);
  // Asio makes its reactor for the first socket, and throws if it has no descriptors then.
  const asio::ip::tcp::socket first(parts_->io);
}

HttpServer::~HttpServer() {
  for (asio::thread_pool* each : {&parts_->io, &parts_->pool}) {
    each->stop();
    each->join();
  }
}

void HttpServer::serve(Descriptor socket) {
  asio::post(parts_->io, [&server = *parts_, socket = std::move(socket)]() mutable {
    server.open.remove_if([](const auto& each) { return each.expired(); });
    while (server.open.size() >= std::min(max_connections, share_of_descriptors())) {
      if (const auto oldest = server.open.front().lock()) oldest->end();
      server.open.pop_front();
    }
    const auto exchange = std::make_shared<Exchange>(server, std::move(socket));
    server.open.push_back(exchange);
    exchange->begin();
  });
}

}  // namespace chordd
