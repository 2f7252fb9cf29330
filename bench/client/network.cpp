#include <csignal>
#include <iostream>

#include <deque>
#include "bus.hpp"

namespace bench {
namespace {

using chord::Node;

/// Knows when the last of so many things has happened.
struct Tally {
  void note() {
    last = Clock::now();
    ++count;
  }

  double milliseconds_until(std::size_t expected, Clock::time_point start) const {
    await([&] { return count >= expected; }, 1ms);
    return std::chrono::duration<double, std::milli>(last.load() - start).count();
  }

  std::atomic<std::size_t> count = 0;
  std::atomic<Clock::time_point> last;
};

std::vector<Node> connect_all(const Words& words, std::size_t first) {
  std::vector<Node> nodes;
  for (std::size_t i = first; i < words.size(); ++i) nodes.push_back(must(Node::connect(words[i])));
  return nodes;
}

constexpr std::size_t keys = 200;

/// Each of 32 answers asks for the next key, as with OpenDHT.
double rate_of_gets(Node& reader, double seconds, const std::string& value) {
  std::size_t found = 0;
  std::atomic<int> under_way = 32;
  const auto start = Clock::now();
  std::function<void(std::size_t)> ask = [&](std::size_t key) {
    must(reader.get(std::to_string(key % keys), [&, key](const chord::Result<std::string>& got) {
      if (got && *got == value) ++found;
      if (seconds_since(start) < seconds) {
        ask(key + 33);
      } else {
        --under_way;
      }
    }));
  };
  for (std::size_t key = 0; key < 32; ++key) ask(key);
  await([&] { return under_way == 0; }, 10ms);
  return static_cast<double>(found) / seconds_since(start);
}

}  // namespace

Figures get(const Words& words) {
  Node writer = must(Node::connect(words.at(1)));
  Node reader = must(Node::connect(words.at(2)));
  const std::string value(128, 'x');
  for (std::size_t i = 0; i < keys; ++i) must(writer.put(std::to_string(i), value));
  const auto read = [&](std::size_t i) {
    if (must(reader.get(std::to_string(i % keys))) != value) throw std::runtime_error("the value is wrong");
  };
  const double seconds = std::stod(words.at(0));
  return {latency_of(seconds, read)[0], rate_of_gets(reader, seconds, value), rate_of(seconds, read)};
}

Figures broadcast(const Words& words) {
  Tally tally;
  std::vector<Node> nodes = connect_all(words, 0);
  for (Node& node : nodes) must(node.listen("bench", [&](const chord::Message&) { tally.note(); }));
  std::this_thread::sleep_for(100ms);
  const auto start = Clock::now();
  must(nodes.front().post(chord::Destination::all(), "event", {"bench"}));
  return {tally.milliseconds_until(nodes.size() - 1, start)};
}

/// Each peer sends four messages to each of five others, and times the first and the last. Then it
/// times a put, and a stale get of that key, which goes no further than the key's owner.
Figures converse(const Words& words) {
  constexpr std::size_t partners = 5;
  std::deque<std::atomic<Clock::time_point>> arrivals(words.size());
  std::vector<Node> nodes = connect_all(words, 0);
  Words names;
  for (Node& node : nodes) {
    names.push_back(must(node.status()).self.name);
    must(node.listen(chord::default_channel, [&](const chord::Message& message) {
      arrivals.at(std::stoul(message.payload)) = Clock::now();
    }));
  }
  std::vector<Figures> figures(nodes.size());
  const auto talk = [&](std::size_t from, std::size_t to) {
    figures[from].insert(figures[from].end(), {static_cast<double>(from), static_cast<double>(to)});
    for (int number = 0; number < 4; ++number) {
      const auto sent = Clock::now();
      must(nodes[from].send(names[to], std::to_string(from)));
      await([&] { return arrivals[from].load() > sent; });
      if (number % 3 == 0)
        figures[from].push_back(
            std::chrono::duration<double, std::milli>(arrivals[from].load() - sent).count());
      std::this_thread::sleep_for(2s);
    }
    const auto begun = Clock::now();
    must(nodes[from].put(names[from] + names[to], "value"));
    figures[from].push_back(seconds_since(begun) * 1000);
    const auto asked = Clock::now();
    must(nodes[from].get(names[from] + names[to], chord::default_timeout, chord::Consistency::Stale));
    figures[from].push_back(seconds_since(asked) * 1000);
  };
  std::vector<std::jthread> threads;
  for (std::size_t from = 0; from < nodes.size(); ++from) {
    threads.emplace_back([&, from] {
      for (std::size_t turn = 0; turn < partners; ++turn)
        talk(from, (from + 1 + turn * nodes.size() / partners / 2) % nodes.size());
    });
    std::this_thread::sleep_for(100ms);
  }
  threads.clear();
  Figures all;
  for (const Figures& each : figures) all.insert(all.end(), each.begin(), each.end());
  return all;
}

Figures lone_puts(const Words& words) {
  // Puts that begin together cannot gain from each other's leases.
  constexpr std::size_t together = 12;
  std::vector<Node> nodes = connect_all(words, 0);
  Figures times(nodes.size());
  for (std::size_t first = 0; first < nodes.size(); first += together) {
    std::this_thread::sleep_for(13s);
    std::vector<std::jthread> threads;
    for (std::size_t from = first; from < std::min(first + together, nodes.size()); ++from) {
      threads.emplace_back([&, from] {
        const auto begun = Clock::now();
        must(nodes[from].put("lone" + std::to_string(from), "value"));
        times[from] = seconds_since(begun) * 1000;
      });
    }
  }
  return times;
}

Figures drop(const Words& words) {
  Tally tally;
  std::vector<Node> nodes = connect_all(words, 3);
  for (Node& node : nodes) {
    must(node.on_event([&, told = false](const chord::Event& event) mutable {
      if (event.kind == chord::EventKind::RingPeerLost && event.peer.name == words[2] && !told) {
        told = true;
        tally.note();
      }
    }));
  }
  const auto start = Clock::now();
  kill(std::stoi(words.at(1)), std::stoi(words.at(0)));
  return {tally.milliseconds_until(nodes.size(), start)};
}

Figures crowd(const Words& words) {
  Tally tally;
  std::vector<Node> nodes;
  for (std::size_t i = 0; i < std::stoul(words.at(0)); ++i) {
    Node& node = nodes.emplace_back(must(Node::start({.name = words.at(1) + std::to_string(i),
                                                      .join = {words.at(2)},
                                                      .network_key = words.at(3),
                                                      .listen = "127.0.0.1:0",
                                                      .settings = {{"role", "edge"}}})));
    must(node.listen(chord::default_channel, [&](const chord::Message&) { tally.note(); }));
    if (i >= 16) must(nodes[i - 16].wait_ready(60s));
  }
  for (Node& node : nodes) must(node.wait_ready(60s));
  std::cout << "ready\n" << std::flush;
  std::cin.get();
  return {static_cast<double>(tally.count)};
}

Figures fill(const Words& words) {
  const std::size_t count = std::stoul(words.at(1));
  Node node = must(Node::connect(words.at(2)));
  const std::string value(128, 'x');
  const auto start = Clock::now();
  const auto add = [&](std::size_t i) {
    const std::string number = std::to_string(i);
    if (words[0] == "keys") {
      must(node.put(number, value));
      return;
    }
    if (words[0] == "jobs") {
      must(node.push("jobs", Words(100, value)));
      return;
    }
    must(node.listen(chord::Source::topic(number), [](const chord::Message&) {}));
  };
  rate_of(600, add, words[0] == "jobs" ? count / 100 : count);
  std::cout << "ready\n" << std::flush;
  const double filled = seconds_since(start);
  std::cin.get();
  const auto resumed = Clock::now();
  const auto use = [&](std::size_t i) {
    if (words[0] == "keys") {
      must(node.get(std::to_string(i)));
      return;
    }
    if (words[0] == "jobs") return must(node.finish(must(node.take("jobs", {.most = 100}))));
    must(node.send(chord::Destination::topic(std::to_string(i)), value));
  };
  rate_of(600, use, words[0] == "jobs" ? count / 100 : count);
  return {filled + seconds_since(resumed)};
}

}  // namespace bench
