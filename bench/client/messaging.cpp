#include <deque>

#include "bus.hpp"

namespace bench {
namespace {

std::unique_ptr<Bus> connect(const std::string& where, bool for_latency) {
  return where.starts_with("nats:") ? nats_bus(where, for_latency) : chord_bus(where);
}

}  // namespace

Figures flood(const Words& words) {
  const double seconds = std::stod(words.at(0));
  const std::string payload(std::stoul(words.at(1)), 'x');
  const std::size_t window = payload.size() < 1024 ? 32'768 : 512;
  std::deque<std::atomic<std::size_t>> counts(words.size() - 3);
  std::vector<std::unique_ptr<Bus>> receivers;
  std::string subject;
  for (std::atomic<std::size_t>& count : counts) {
    receivers.push_back(connect(words[3 + receivers.size()], false));
    subject = receivers.back()->subscribe(counts.size() > 1, [&count] { ++count; });
  }
  const auto arrived = [&] { return std::ranges::min_element(counts)->load(); };
  const auto sender = connect(words.at(2), false);
  const auto start = Clock::now();
  std::size_t sent = 0;
  for (; seconds_since(start) < seconds; sent += 64) {
    await([&] { return sent - arrived() < window; });
    for (int i = 0; i < 64; ++i) sender->send(subject, payload);
  }
  await([&] { return arrived() == sent; });
  return {static_cast<double>(sent), seconds_since(start)};
}

Figures request(const Words& words) {
  const auto server = connect(words.at(2), true);
  const std::string subject = server->echo();
  const auto client = connect(words.at(1), true);
  const auto ask = [&, payload = std::string(128, 'x')](std::size_t) { client->request(subject, payload); };
  latency_of(0.1, ask);
  return latency_of(std::stod(words.at(0)), ask);
}

Figures persist(const Words& words) {
  const double seconds = std::stod(words.at(0));
  const auto bus = connect(words.at(1), true);
  bus->open_store();
  const std::string value(128, 'x');
  const auto put = [&](std::size_t i) { bus->put(std::to_string(i % 10'000), value); };
  const auto push = [&](std::size_t) { bus->push(value); };
  return {latency_of(seconds, put)[0], rate_of(seconds, put), latency_of(seconds, push)[0],
          rate_of(seconds, push)};
}

Figures stream(const Words& words) {
  chord::Node sender = must(chord::Node::connect(words.at(1)));
  chord::Node receiver = must(chord::Node::connect(words.at(2)));
  chord::Inbox offers = must(receiver.inbox(chord::Source::streams()));
  std::size_t bytes = 0;
  std::jthread reader([&] {
    chord::Stream end = must(receiver.accept(must(offers.receive())));
    for (std::size_t size = 0; (size = must(end.read()).size()) > 0;) bytes += size;
    must(end.close());
  });
  chord::Stream end = must(sender.open_stream(must(receiver.status()).self.name));
  const std::string block(131'072, 'x');
  const auto start = Clock::now();
  for (const double seconds = std::stod(words.at(0)); seconds_since(start) < seconds;) must(end.write(block));
  must(end.close());
  reader.join();
  return {static_cast<double>(bytes), seconds_since(start)};
}

}  // namespace bench
