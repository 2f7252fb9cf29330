// The functions that every message passes through.
#include <benchmark/benchmark.h>

#include "core/framing.hpp"
#include "net/tls.hpp"
#include "services/messaging/bundle.hpp"
#include "sim/world.hpp"

namespace chordd {
namespace {

void bundle_and_unbundle(benchmark::State& state) {
  const std::string message(128, 'x');
  std::string bundle;
  while (state.KeepRunningBatch(200)) {
    bundle.clear();
    for (int i = 0; i < 200; ++i) append_to_bundle(bundle, message);
    benchmark::DoNotOptimize(largest_in_bundle(bundle));
  }
}

void write_and_parse_header(benchmark::State& state) {
  wire::Header header;
  address_to(header, Location{RingId{UINT64_MAX}, PeerId{UINT64_MAX}}, 1);
  while (state.KeepRunning()) {
    wire::Header parsed;
    benchmark::DoNotOptimize(parse(parsed, header.SerializeAsString()));
  }
}

void queue_and_read_frame(benchmark::State& state) {
  const Payload payload(std::string(static_cast<std::size_t>(state.range()), 'x'));
  SendQueue queue(true);
  FrameReader reader(limits::frame);
  std::string stream;
  while (state.KeepRunning()) {
    stream.clear();
    queue.push(Lane::Data, "header", payload);
    queue.take(stream, limits::frame);
    benchmark::DoNotOptimize(reader.feed(stream, [](std::string_view, const Payload&) { return true; }));
  }
  state.SetBytesProcessed(state.iterations() * state.range());
}

void encrypt_and_decrypt(benchmark::State& state) {
  const TlsContext context = *TlsContext::create(*KeyPair::generate());
  TlsSession client(context, true);
  TlsSession server(context, false);
  const std::string text(static_cast<std::size_t>(state.range()), 'x');
  std::vector<char> plain(2 * text.size() + 2 * TlsSession::slack);
  std::string there;
  std::string back;
  for (int round = 0; round < 2; ++round) {
    if (!client.decrypt(std::exchange(back, {}), plain, there) ||
        !server.decrypt(std::exchange(there, {}), plain, back))
      return state.SkipWithError("the handshake failed");
  }
  while (state.KeepRunning()) {
    there.clear();
    if (!client.encrypt(text, there) || !server.decrypt(there, plain, back))
      state.SkipWithError("TLS failed");
  }
  state.SetBytesProcessed(state.iterations() * state.range());
}

void choose_next_hop(benchmark::State& state) {
  sim::World world(1, sim::uniform_delays(10ms));
  for (int i = 0; i < 64; ++i) {
    Settings settings{.role = RoleSetting::Super};
    if (i > 0) settings.join = {world.machines().front().address()};
    world.add(settings).start();
  }
  world.run_for(1min);
  const RoutingTable& table = world.machines().front().peer().overlay.table;
  while (state.KeepRunning()) benchmark::DoNotOptimize(table.toward(RingId{world.random.next()}, {}));
}

BENCHMARK(bundle_and_unbundle);
BENCHMARK(write_and_parse_header);
BENCHMARK(queue_and_read_frame)->Arg(128)->Arg(16'384)->Arg(1'048'576);
BENCHMARK(encrypt_and_decrypt)->Arg(128)->Arg(16'384);
BENCHMARK(choose_next_hop);

}  // namespace
}  // namespace chordd

BENCHMARK_MAIN();
