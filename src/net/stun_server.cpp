#include "net/stun_server.hpp"

#include <algorithm>

#include "net/stun_packet.hpp"

namespace chordd {
namespace {

/// 25 answers a second to one host and 1,000 in all, after a burst of four seconds' worth.
constexpr Duration cost_per_host = 40ms;
constexpr Duration cost_of_all = 1ms;
constexpr Duration burst = 4s;
constexpr std::uint16_t change_request = 3;

std::string answer_to(const StunQuestion& question) {
  return StunPacket{
      .kind = StunPacket::Kind::Answer, .transaction = question.transaction, .mapped = question.client}
      .encode();
}

}  // namespace

StunServer::StunServer(EventLoop& loop, Counters& counters, Descriptor socket,
                       std::function<bool(const StunQuestion&)> pass_on)
    : loop_(loop),
      counters_(counters),
      pass_on_(std::move(pass_on)),
      socket_(loop, std::move(socket), [this](const auto& datagram) { on_datagram(datagram); }) {}

bool StunServer::admit(const Address& client) {
  const TimePoint now = loop_.now();
  TimePoint& group_due = group_due_.at(std::hash<std::string>()(client.host) % group_due_.size());
  const bool admitted = std::max(group_due, all_due_) < now + burst;
  if (admitted) {
    ++counters_.stun_answered;
  } else {
    ++counters_.stun_refused;
  }
  if (!admitted) return false;
  group_due = std::max(group_due, now) + cost_per_host;
  all_due_ = std::max(all_due_, now) + cost_of_all;
  return true;
}

UdpSocket* StunServer::second_socket() {
  if (!second_socket_) {
    auto socket = bind_udp({socket_.address().host, 0});
    if (socket) second_socket_.emplace(loop_, std::move(*socket), [](const UdpSocket::Datagram&) {});
  }
  return second_socket_ ? &*second_socket_ : nullptr;
}

void StunServer::on_datagram(const UdpSocket::Datagram& datagram) {
  const auto packet = StunPacket::decode(datagram.bytes);
  if (!packet || packet->kind != StunPacket::Kind::Question || !admit(datagram.from)) return;
  const StunQuestion question{packet->transaction, datagram.from};
  const auto refuse = [&](std::vector<std::uint16_t> attributes) {
    const StunPacket refusal{.kind = StunPacket::Kind::Refusal,
                             .transaction = question.transaction,
                             .unknown = std::move(attributes)};
    socket_.send(question.client, refusal.encode(), datagram.arrival);
  };
  if (!packet->unknown.empty()) return refuse(packet->unknown);
  if (packet->change == StunChange::Address && pass_on_(question)) return;
  UdpSocket* from = nullptr;
  if (packet->change == StunChange::None) from = &socket_;
  if (packet->change == StunChange::Port) from = second_socket();
  if (from == nullptr) return refuse({change_request});
  from->send(question.client, answer_to(question), datagram.arrival);
}

void StunServer::answer_aside(const StunQuestion& question) {
  if (admit(question.client) && second_socket() != nullptr)
    second_socket_->send(question.client, answer_to(question));
}

}  // namespace chordd
