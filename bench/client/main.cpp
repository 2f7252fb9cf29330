// The timed side of scripts/bench. A place is the socket of a chordd or, for the first three, a nats:// or
// tls:// URL.
#include <iostream>
#include <map>

#include "measure.hpp"

int main(int argc, char** argv) {
  using namespace bench;
  const std::map<std::string, Figures (*)(const Words&)> commands{
      {"flood", flood},  // SECONDS SIZE recipients|senders|topics|shared FROM... TO... -> messages, seconds
      {"request", request},  // SECONDS FROM TO -> median and 99th percentile in microseconds
      {"persist", persist},  // SECONDS PLACE -> for puts and then pushes: median in microseconds, rate
      {"stream", stream},    // SECONDS FROM TO -> bytes, seconds
      {"get", get},          // SECONDS WRITER READER -> median in microseconds, rate by callbacks, by threads
      {"broadcast", broadcast},  // FROM TO... -> milliseconds until all have it
      {"drop", drop},            // SIGNAL PID NAME PLACE... -> milliseconds until all have dropped that peer
      {"floor", bench::floor},   // SECONDS -> TCP round trip in microseconds, MB/s of TCP, MB/s of AES-GCM
      {"converse", converse},  // PLACE... -> for each pair: its numbers, ms of two messages, a put and a get
      {"lone-puts", lone_puts},  // PLACE... -> for each: ms of a put to a store that has been idle
      // These say "ready" halfway, and go on at the end of their input.
      {"crowd", crowd},  // COUNT PREFIX BOOTSTRAP KEY_FILE -> messages that so many edge peers got
      {"fill", fill}};   // keys|jobs|subscriptions COUNT PLACE -> seconds to make them, and to use each
  try {
    const Words words(argv, argv + argc);
    const auto command = commands.at(words.at(1));
    for (const double figure : command({words.begin() + 2, words.end()}))
      std::cout << std::fixed << figure << '\n';
    return 0;
  } catch (const std::exception& error) {
    std::cerr << "bench-client: " << error.what() << '\n';
    return 1;
  }
}
