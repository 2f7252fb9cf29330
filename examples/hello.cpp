// Joins a network as a peer of its own, and greets another: hello BOOTSTRAP KEY_FILE NAME
#include <chord/node.hpp>
#include <iostream>

int main(int argc, char** argv) {
  if (argc != 4) return std::cerr << "usage: hello BOOTSTRAP KEY_FILE NAME\n", 2;
  auto node = chord::Node::start({.join = {argv[1]}, .network_key = argv[2]});
  const auto ready = node ? node->wait_ready() : node.error();
  if (!ready) return std::cerr << ready.error().message << '\n', 1;
  const chord::Receipt receipt = node->send(argv[3], "hello");
  for (const auto& failure : receipt.failures) std::cerr << failure.error.message << '\n';
  return receipt ? 0 : 1;
}
