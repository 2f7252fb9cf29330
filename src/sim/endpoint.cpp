#include "sim/endpoint.hpp"

namespace chordd::sim {

std::vector<Address> Endpoint::local_addresses() const {
  return {station_.behind_nat ? Address{"192.168.0.2", default_port} : station_.address()};
}

LinkId Endpoint::adopt(std::shared_ptr<TcpLink> link, std::size_t side) {
  const LinkId id{++links_made_};
  links_[id] = {std::move(link), side};
  return id;
}

LinkId Endpoint::dial(const Address& address) {
  const auto link = std::make_shared<TcpLink>(network_, station_);
  const LinkId id = adopt(link, 0);
  link->connect(id, address);
  return id;
}

bool Endpoint::send(LinkId link, Lane lane, std::string_view header, const Payload& payload) {
  const auto found = links_.find(link);
  return found != links_.end() && found->second.first->send(found->second.second, lane, header, payload);
}

void Endpoint::end(LinkId link, bool abort) {
  const auto found = links_.find(link);
  if (found == links_.end()) return;
  found->second.first->close(found->second.second, abort);
  links_.erase(found);
}

void Endpoint::abort_all() {
  while (!links_.empty()) abort(links_.begin()->first);
}

std::vector<std::shared_ptr<TcpLink>> Endpoint::links() const {
  std::vector<std::shared_ptr<TcpLink>> established;
  for (const auto& [id, entry] : links_) {
    if (entry.first->established()) established.push_back(entry.first);
  }
  return established;
}

}  // namespace chordd::sim
