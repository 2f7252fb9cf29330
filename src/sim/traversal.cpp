#include "sim/traversal.hpp"

#include "sim/endpoint.hpp"
#include "sim/tcp_link.hpp"

namespace chordd::sim {
namespace {

/// With the headers of UDP and IP.
constexpr std::size_t stun_packet = 60;
constexpr int stun_tries = 5;
constexpr std::size_t ice_checks = 20;
constexpr Duration checking_time = 70ms;

/// Runs actions later, unless it is gone by then. They wait while the station is frozen.
class Later {
 public:
  Later(Network& network, const Station& station) : network_(network), station_(station) {}

  void operator()(Duration delay, const std::function<void()>& action) const {
    network_.scheduler.after(delay, [this, action, alive = std::weak_ptr(alive_)] {
      if (!alive.expired()) {
        if (station_.frozen) {
          (*this)(1s, action);
        } else {
          action();
        }
      }
    });
  }

 private:
  Network& network_;
  const Station& station_;
  std::shared_ptr<int> alive_ = std::make_shared<int>();
};

bool passes_udp(const Network& network, const Station& one, const Station& other) {
  return !one.udp_blocked && !other.udp_blocked && !network.blocked(one, other) &&
         !network.blocked(other, one);
}

class ModelStun final : public StunClient {
 public:
  ModelStun(Network& network, Station& station)
      : network_(network), station_(station), later_(network, station) {}

  void ask(const Address& server, StunChange change, Duration timeout, Callback<StunAnswer> done) override {
    Station* host = network_.find(station_, server.host);
    const bool heard = host != nullptr && host->endpoint() != nullptr && host->serves_stun && !host->frozen &&
                       passes_udp(network_, station_, *host);
    const bool answered = heard && (change == StunChange::None || !station_.behind_nat);
    network_.upkeep_bytes += stun_packet * (answered ? 1 : stun_tries) * (heard ? 2 : 1);
    if (!answered) return later_(timeout, [done] { done(Error{ErrorCode::TimedOut, "no answer"}); });

    StunAnswer answer{host->address(), station_.address(), station_.behind_nat};
    if (station_.symmetric_nat) answer.mapped.port = static_cast<std::uint16_t>(1024 + host->number % 60'000);
    if (change != StunChange::None) ++answer.source.port;
    if (change == StunChange::Address) answer.source.host = "198.19.255.254";
    later_(network_.delays(station_.number, host->number) + network_.delays(host->number, station_.number),
           [done, answer] { done(answer); });
  }

 private:
  Network& network_;
  Station& station_;
  Later later_;
};

/// The controlling end has its candidates last, so the link is made when it connects.
class ModelIce final : public IceSession {
 public:
  ModelIce(Network& network, Station& station, bool controlling, bool has_stun,
           const NatTraversal::Gathered& gathered)
      : network_(network), station_(station), controlling_(controlling), later_(network, station) {
    knows_address_ = !station.behind_nat || has_stun;
    IceDescription description{"user", "password"};
    if (knows_address_) description.candidates.push_back({station.address(), 1});
    later_(checking_time, [gathered, description] { gathered(description); });
  }

  ModelIce(const ModelIce&) = delete;
  ModelIce& operator=(const ModelIce&) = delete;

  ~ModelIce() override {
    if (link_ && !link_->opened(0) && station_.endpoint() != nullptr) station_.endpoint()->abort(id_);
  }

  void connect(const IceDescription& remote) override {
    network_.upkeep_bytes += ice_checks * stun_packet;
    if (!controlling_ || !knows_address_ || remote.candidates.empty()) return;
    const Address address = remote.candidates.front().address;
    const Station* other = network_.find(station_, address.host);
    if (other == nullptr || !passes_udp(network_, station_, *other)) return;
    if (station_.behind_nat && other->behind_nat && (station_.symmetric_nat || other->symmetric_nat)) return;
    later_(checking_time, [this, address] {
      link_ = std::make_shared<TcpLink>(network_, station_, true);
      id_ = station_.endpoint()->adopt(link_, 0);
      link_->connect(id_, address);
    });
  }

 private:
  Network& network_;
  Station& station_;
  bool controlling_;
  bool knows_address_ = false;
  Later later_;
  std::shared_ptr<TcpLink> link_;
  LinkId id_ = LinkId::None;
};

}  // namespace

std::unique_ptr<StunClient> ModelTraversal::open_stun() {
  return std::make_unique<ModelStun>(network_, station_);
}

std::unique_ptr<IceSession> ModelTraversal::start_ice(bool controlling,
                                                      const std::optional<Address>& stun_server,
                                                      Gathered gathered) {
  return std::make_unique<ModelIce>(network_, station_, controlling, stun_server.has_value(), gathered);
}

}  // namespace chordd::sim
