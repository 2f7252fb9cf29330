#include <deque>

#include <cstring>
#include <numeric>
#include "bus.hpp"

namespace bench {
namespace {

/// At the start of each message of a flood.
struct Stamp {
  std::size_t sender = 0;
  std::size_t number = 0;
};

std::unique_ptr<Bus> connect(const std::string& where, bool for_latency) {
  return where.starts_with("nats:") || where.starts_with("tls:") ? nats_bus(where, for_latency)
                                                                 : chord_bus(where);
}

}  // namespace

Figures flood(const Words& words) {
  const double seconds = std::stod(words.at(0));
  const std::size_t size = std::stoul(words.at(1));
  const std::string& pattern = words.at(2);
  const Words places(words.begin() + 3, words.end());
  const std::size_t sender_count = pattern == "senders" ? places.size() - 1 : 1;
  const std::size_t window = size < 1024 ? 32'768 : 512;
  std::deque<std::atomic<std::size_t>> counts(places.size() - sender_count);
  std::vector<std::unique_ptr<Bus>> receivers;
  Words subjects;
  std::atomic<bool> wrong = false;
  const bool in_turn = pattern == "recipients";
  for (std::atomic<std::size_t>& count : counts) {
    const auto check = [&, next = std::vector(sender_count, in_turn ? receivers.size() : 0)](
                           std::string_view payload) mutable {
      Stamp stamp;
      std::memcpy(&stamp, payload.data(), std::min(sizeof(stamp), payload.size()));
      if (payload.size() != size || stamp.number != next.at(stamp.sender)) wrong = true;
      next.at(stamp.sender) += in_turn ? counts.size() : 1;
      ++count;
    };
    // One copy, however many subscriptions it serves.
    const auto on_message = [shared = std::make_shared<Bus::OnMessage>(check)](std::string_view payload) {
      (*shared)(payload);
    };
    Bus& receiver = *receivers.emplace_back(connect(places.at(sender_count + receivers.size()), false));
    if (pattern == "shared" || pattern == "topics") {
      subjects = receiver.subscribe(pattern == "topics" ? 1000 : 1, on_message);
    } else {
      subjects.push_back(receiver.listen(on_message).front());
    }
  }
  const auto arrived = [&] {
    return pattern == "shared" ? std::ranges::min_element(counts)->load()
                               : std::accumulate(counts.begin(), counts.end(), std::size_t{0});
  };
  std::vector<std::unique_ptr<Bus>> senders;
  while (senders.size() < sender_count)
    senders.emplace_back(connect(places[senders.size()], false))->aim(subjects);
  const auto start = Clock::now();
  std::atomic<std::size_t> sent = 0;
  std::vector<std::jthread> threads;
  threads.reserve(sender_count);
  for (std::size_t sender = 0; sender < sender_count; ++sender) {
    threads.emplace_back([&, stamp = Stamp{sender}, payload = std::string(size, 'x')]() mutable {
      while (seconds_since(start) < seconds) {
        await([&] { return sent < arrived() + window; }, 1ms);
        sent += 64;
        for (int i = 0; i < 64; ++i, ++stamp.number) {
          std::memcpy(payload.data(), &stamp, sizeof(stamp));
          senders[stamp.sender]->send(stamp.number % subjects.size(), payload);
        }
      }
    });
  }
  threads.clear();
  await([&] { return arrived() == sent; });
  if (wrong) throw std::runtime_error("a message was lost, doubled, out of order or at the wrong receiver");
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
