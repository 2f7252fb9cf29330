#pragma once

#include <memory>
#include <set>

#include "core/counters.hpp"
#include "core/flat_map.hpp"
#include "core/log.hpp"
#include "core/lru_map.hpp"
#include "core/settings.hpp"
#include "core/transport.hpp"
#include "net/listener.hpp"
#include "net/network_keys.hpp"
#include "net/tls.hpp"

namespace chordd {

/// Links over TCP and TLS. Nothing of a link reaches the layers above until each end has admitted the other.
class TlsTransport final : public Transport {
 public:
  struct Credentials {
    TlsContext tls;
    PublicKey public_key;
    NetworkKeys keys;
  };

  TlsTransport(EventLoop& loop, const Log& log, const Settings& settings, Counters& counters,
               Credentials credentials, Descriptor listening);
  ~TlsTransport() override;

  /// For links opened from now on.
  void set_keys(NetworkKeys keys) { credentials_.keys = std::move(keys); }

  /// Makes a link of a stream that ICE has opened. One end is the client of TLS.
  void adopt_punched(Descriptor socket, bool client, const Address& remote);
  /// Ends the links from addresses that the host no longer has, which would otherwise only fall silent.
  void break_stranded_links();
  /// Ends the links to peers that the settings have come to bar.
  void break_barred_links();

  void attach(TransportEvents& events) override { events_ = &events; }
  Address listen_address() const override { return listen_address_; }
  std::vector<Address> local_addresses() const override;
  LinkId dial(const Address& address) override;
  bool send(LinkId link, Lane lane, std::string_view header, const Payload& payload) override;
  void close(LinkId link) override;
  void abort(LinkId link) override;

 private:
  class Link;

  Link& add(bool dialled);
  void on_accepted(Descriptor socket);
  /// Also looks at the links that are open to that peer.
  bool is_narrow(const std::string& host, const PublicKey& peer);
  bool is_narrow(const std::string& host);
  void note_narrow(const std::string& host);
  void note_refusal(const Address& from, const Error& why);

  EventLoop& loop_;
  const Log& log_;
  const Settings& settings_;
  Counters& counters_;
  Credentials credentials_;
  Address listen_address_;
  TransportEvents* events_ = nullptr;
  std::uint64_t links_made_ = 0;
  StableMap<LinkId, Link> links_;
  /// Incoming connections that are not admitted yet, oldest first.
  std::set<LinkId> strangers_;
  TimePoint quiet_until_;
  Shortage shortage_;
  /// For when the system cannot list them.
  mutable std::vector<Address> last_addresses_;
  /// The IP addresses on the way to which large packets are lost, and until when that is believed.
  LruMap<std::string, TimePoint> narrow_paths_;
  Listener listener_;
};

}  // namespace chordd
