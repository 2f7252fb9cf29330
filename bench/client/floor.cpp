#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/evp.h>
#include <unistd.h>

#include <array>
#include <memory>

#include "measure.hpp"

namespace bench {
namespace {

void check(bool succeeded) {
  if (!succeeded) throw std::runtime_error("a call to the system or to OpenSSL has failed");
}

/// Runs `near` and, on a thread, `far`, at the two ends of a TCP connection on loopback.
void over_tcp(const std::function<void(int)>& near, const std::function<void(int)>& far) {
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* raw = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof(address);
  const int listener = socket(AF_INET, SOCK_STREAM, 0);
  const int one = socket(AF_INET, SOCK_STREAM, 0);
  check(bind(listener, raw, size) == 0 && listen(listener, 1) == 0 &&
        getsockname(listener, raw, &size) == 0 && connect(one, raw, size) == 0);
  const int other = accept(listener, nullptr, nullptr);
  const int on = 1;
  for (const int each : {one, other}) check(setsockopt(each, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)) == 0);
  std::thread thread(far, other);
  near(one);
  close(one);
  thread.join();
  close(other);
  close(listener);
}

double megabytes_per_second(double seconds, const std::function<std::size_t()>& call) {
  std::size_t bytes = 0;
  const auto start = Clock::now();
  while (seconds_since(start) < seconds) bytes += call();
  return static_cast<double>(bytes) / 1e6 / seconds_since(start);
}

double cipher_speed(double seconds) {
  const std::unique_ptr<EVP_CIPHER_CTX, decltype(&EVP_CIPHER_CTX_free)> context(EVP_CIPHER_CTX_new(),
                                                                                EVP_CIPHER_CTX_free);
  std::array<unsigned char, 16'384> record{};
  check(EVP_EncryptInit_ex(context.get(), EVP_aes_128_gcm(), nullptr, record.data(), nullptr) == 1);
  return megabytes_per_second(seconds, [&] {
    int size = 0;
    check(EVP_EncryptInit_ex(context.get(), nullptr, nullptr, nullptr, record.data()) == 1 &&
          EVP_EncryptUpdate(context.get(), record.data(), &size, record.data(), record.size()) == 1 &&
          EVP_EncryptFinal_ex(context.get(), record.data(), &size) == 1);
    return record.size();
  });
}

}  // namespace

Figures floor(const Words& words) {
  const double seconds = std::stod(words.at(0));
  std::string sent(131'072, 'x');
  std::string got = sent;
  Figures figures;
  const auto ask = [&](int socket) {
    figures.push_back(latency_of(seconds, [&](std::size_t) {
      check(write(socket, sent.data(), 128) == 128 && read(socket, sent.data(), 128) == 128);
    })[0]);
  };
  over_tcp(ask, [&](int socket) {
    while (read(socket, got.data(), 128) == 128) check(write(socket, got.data(), 128) == 128);
  });
  const auto pour = [&](int socket) {
    figures.push_back(megabytes_per_second(seconds, [&] {
      check(write(socket, sent.data(), sent.size()) == std::ssize(sent));
      return sent.size();
    }));
  };
  over_tcp(pour, [&](int socket) {
    while (read(socket, got.data(), got.size()) > 0) continue;
  });
  figures.push_back(cipher_speed(seconds));
  return figures;
}

}  // namespace bench
