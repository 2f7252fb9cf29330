#include "net/stun_client.hpp"

#include <algorithm>

#include "net/key_pair.hpp"
#include "net/stun_packet.hpp"

namespace chordd {
namespace {

constexpr std::size_t max_server_addresses = 4;
/// The pauses double, so that five tries fit into the time.
constexpr int first_interval_share = 24;

}  // namespace

UdpStunClient::UdpStunClient(EventLoop& loop, Descriptor socket)
    : loop_(loop),
      socket_(loop, std::move(socket), [this](const auto& datagram) { on_datagram(datagram); }) {}

void UdpStunClient::ask(const Address& server, StunChange change, Duration timeout,
                        Callback<StunAnswer> done) {
  const std::string id = StunPacket::transaction_from(*secure_random(StunQuestion::transaction_size));
  Transaction& transaction = transactions_.try_emplace(id, loop_, [this, id] { transmit(id); }).first->second;
  transaction.question = StunPacket{StunPacket::Kind::Question, id, change}.encode();
  transaction.done = std::move(done);
  transaction.resend_rule = {timeout / first_interval_share, timeout, 2};
  transaction.deadline = loop_.now() + 2 * timeout;
  transaction.timer.at(transaction.deadline);
  transaction.lookup.emplace(loop_, server, [this, id, timeout, &transaction](const auto& found) {
    if (!found) return finish(id, found.error());
    for (std::size_t i = 0; i < std::min(found->size(), max_server_addresses); ++i)
      transaction.addresses.push_back(to_address((*found)[i].get(), (*found)[i].size));
    transaction.deadline = loop_.now() + timeout;
    transmit(id);
  });
}

void UdpStunClient::transmit(const std::string& id) {
  Transaction& transaction = transactions_.at(id);
  if (loop_.now() >= transaction.deadline) return finish(id, Error{ErrorCode::TimedOut, "no answer"});
  const auto sent = std::ranges::count_if(
      transaction.addresses, [&](const Address& each) { return socket_.send(each, transaction.question); });
  if (sent == 0) return finish(id, Error{ErrorCode::Unreachable, "there is no route to it"});
  transaction.timer.at(
      std::min(transaction.deadline, loop_.now() + transaction.backoff.grow(transaction.resend_rule)));
}

void UdpStunClient::on_datagram(const UdpSocket::Datagram& datagram) {
  const auto packet = StunPacket::decode(datagram.bytes);
  if (!packet || packet->kind == StunPacket::Kind::Question || !transactions_.contains(packet->transaction))
    return;
  if (!packet->mapped)
    return finish(packet->transaction, Error{ErrorCode::Refused, "the server cannot do that"});
  const bool translated =
      packet->mapped->port != socket_.address().port || !is_own_host(packet->mapped->host);
  finish(packet->transaction, StunAnswer{datagram.from, *packet->mapped, translated, packet->other});
}

void UdpStunClient::finish(const std::string& id, const Result<StunAnswer>& result) {
  transactions_.extract(id).mapped().done(result);
}

}  // namespace chordd
