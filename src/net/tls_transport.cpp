#include "net/tls_transport.hpp"

#include <algorithm>
#include <map>

#include "core/limits.hpp"
#include "net/admission.hpp"
#include "net/connection.hpp"
#include "net/dial.hpp"
#include "net/sockets.hpp"

namespace chordd {
namespace {
constexpr std::size_t largest_admission_frame = 1024;
/// Beyond this the oldest is dropped, so that connections which never finish cannot keep members out.
constexpr std::size_t max_strangers = 1024;
constexpr std::size_t links_besides_edge_peers = 4096;
constexpr Duration between_complaints = 10s;
constexpr std::size_t narrow_paths_remembered = 4096;
constexpr Duration narrow_for = 24h;
}  // namespace

/// Any call to the transport or its events may destroy the link, so each is the last thing that a method
/// does.
class TlsTransport::Link final : Connection::Handler {
 public:
  Link(TlsTransport& owner, LinkId link_id, bool dialled)
      : id(link_id), owner_(owner), dialled_(dialled), deadline_(owner.loop_, [this] { owner_.abort(id); }) {}

  void dial(const Address& address) {
    const auto needs_small = [this](const std::string& host) { return owner_.is_narrow(host); };
    dial_.emplace(owner_.loop_, address, needs_small, [this](Result<Descriptor> socket) {
      if (!socket && socket.error().code == ErrorCode::Overloaded &&
          owner_.shortage_.begins(owner_.loop_.now()))
        owner_.log_.warning("cannot open connections for now: {}", socket.error().message);
      if (socket) {
        start(std::move(*socket));
      } else {
        on_closed(socket.error());
      }
    });
  }

  void start(Descriptor socket, const std::optional<Address>& punched_to = std::nullopt) {
    dial_.reset();
    punched_ = punched_to.has_value();
    remote_ = punched_ ? *punched_to : remote_address_of(socket);
    if (!punched_) {
      tune_for_link(socket);
      local_host = local_address_of(socket).host;
    }
    // Whoever dials keeps its own deadline.
    if (!dialled_ || punched_) deadline_.after(owner_.settings_.link_handshake);
    Handler& handler = *this;
    connection.emplace(owner_.loop_, std::move(socket),
                       std::make_unique<TlsSession>(owner_.credentials_.tls, dialled_),
                       largest_admission_frame, handler);
  }

  void break_off() { on_closed(Error{ErrorCode::Unreachable, "this host no longer has its address"}); }

  const PublicKey& peer_key() const { return dialled_ ? session_.server : session_.client; }

  void look_for_narrow_path() {
    if (admitted && connection->loses_large_packets()) owner_.note_narrow(remote_.host);
  }

  /// True if it has been ended for that.
  bool end_if_barred() {
    const PublicKey& key = peer_key();
    const auto& barred = owner_.settings_.barred;
    if (barred.empty() || key.bytes.empty() || std::ranges::count(barred, key.fingerprint()) == 0)
      return false;
    const Error error = make_error(ErrorCode::Refused, "its fingerprint {} is barred", key.fingerprint());
    owner_.note_refusal(remote_, error);
    on_closed(error);
    return true;
  }

  const LinkId id;
  std::string local_host;
  bool admitted = false;
  std::optional<Connection> connection;

 private:
  void on_secured(const TlsSession& tls) override {
    const auto key = tls.peer_key();
    if (!key) return on_closed(Error{ErrorCode::Refused, "its key is not Ed25519"});
    const PublicKey& own = owner_.credentials_.public_key;
    session_ = {tls.exporter(), dialled_ ? own : *key, dialled_ ? *key : own};
    if (end_if_barred()) return;
    if (dialled_)
      connection->send(Lane::Control, request_admission(owner_.credentials_.keys, session_, owner_.gate), {});
  }

  void on_activity() override {
    if (admitted) owner_.events_->on_activity(id);
  }

  void on_frame(std::string_view header, const Payload& payload) override {
    if (admitted) return owner_.events_->on_frame(id, header, payload);
    if (dialled_) {
      const auto verdict = judge_server(owner_.credentials_.keys, session_, header, owner_.gate);
      if (!verdict) ++owner_.counters_.links_refused;
      if (!verdict) return on_closed(verdict.error());
      if (asks_for_small_segments(header)) owner_.note_narrow(remote_.host);
      if (!needs_smaller_segments()) return admit();
      const Address again = remote_;
      connection.reset();
      return dial(again);
    }
    if (is_newcomer_) return redeem(header);
    if (const auto greeting = greet_newcomer(header, owner_.gate)) {
      is_newcomer_ = true;
      connection->send(Lane::Control, greeting->answer, {});
      if (!greeting->admitted) connection->set_largest_frame(0);
      return;
    }
    AdmissionVerdict verdict = judge_client(owner_.credentials_.keys, session_, header, owner_.gate);
    if (verdict.admitted && needs_smaller_segments()) ask_for_small_segments(verdict.answer);
    connection->send(Lane::Control, verdict.answer, {});
    if (verdict.admitted) return admit();
    owner_.note_refusal(remote_, verdict.admitted.error());
    // It stays a stranger, and bounded as one, until it has read the reason and hung up.
    connection->set_largest_frame(0);
  }

  /// It stays a stranger, and may ask once.
  void redeem(std::string_view request) {
    connection->set_largest_frame(0);
    owner_.gate->redeem(session_.client, request, [&owner = owner_, link = id](const std::string& answer) {
      if (Link* still = find_in(owner.links_, link)) still->connection->send(Lane::Control, answer, {});
    });
  }

  /// A link is dialled again only once for that, since something on the way may undo the request.
  bool needs_smaller_segments() {
    if (punched_ || redialled_ || connection->sends_small_packets()) return false;
    redialled_ = owner_.is_narrow(remote_.host, peer_key());
    return redialled_;
  }

  void admit() {
    admitted = true;
    deadline_.cancel();
    owner_.strangers_.erase(id);
    connection->set_largest_frame(limits::frame);
    owner_.events_->on_open(id, OpenedLink{peer_key(), remote_, punched_});
  }

  void on_closed(const std::optional<Error>& error) override {
    TransportEvents* events = admitted || dialled_ ? owner_.events_ : nullptr;
    const LinkId link = id;
    const std::optional<Error> reason =
        error || admitted
            ? error
            : Error{ErrorCode::Unreachable, session_.exporter.empty()
                                                ? "it hung up; is that a chordd?"
                                                : "it hung up, as it does on a peer that it has barred"};
    owner_.abort(link);
    if (events != nullptr) events->on_close(link, reason);
  }

  TlsTransport& owner_;
  bool dialled_;
  bool punched_ = false;
  bool redialled_ = false;
  bool is_newcomer_ = false;
  Address remote_;
  SessionFacts session_;
  std::optional<Dial> dial_;
  Timer deadline_;
};

TlsTransport::TlsTransport(EventLoop& loop, const Log& log, const Settings& settings, Counters& counters,
                           Credentials credentials, Descriptor listening)
    : loop_(loop),
      log_(log),
      settings_(settings),
      counters_(counters),
      credentials_(std::move(credentials)),
      listen_address_(local_address_of(listening)),
      last_addresses_{{"127.0.0.1", listen_address_.port}},
      narrow_paths_(narrow_paths_remembered),
      listener_(loop, log, std::move(listening),
                [this](Descriptor socket) { on_accepted(std::move(socket)); }) {}

TlsTransport::~TlsTransport() = default;

std::vector<Address> TlsTransport::local_addresses() const {
  if (auto found = host_addresses(listen_address_); !found.empty()) last_addresses_ = std::move(found);
  return last_addresses_;
}

TlsTransport::Link& TlsTransport::add(bool dialled) {
  const LinkId id{++links_made_};
  return *(links_[id] = std::make_unique<Link>(*this, id, dialled));
}

LinkId TlsTransport::dial(const Address& address) {
  Link& link = add(true);
  link.dial(address);
  return link.id;
}

void TlsTransport::adopt_punched(Descriptor socket, bool client, const Address& remote) {
  add(client).start(std::move(socket), remote);
}

void TlsTransport::break_stranded_links() {
  std::map<std::string, std::vector<LinkId>> by_host;
  for (const auto& [id, link] : links_) by_host[link->local_host].push_back(id);
  for (const auto& [host, ids] : by_host) {
    if (host.empty() || is_own_host(host)) continue;
    for (const LinkId id : ids) {
      if (Link* link = find_in(links_, id)) link->break_off();
    }
  }
}

void TlsTransport::break_barred_links() {
  std::vector<LinkId> ids;
  for (const auto& [id, link] : links_) ids.push_back(id);
  for (const LinkId id : ids) {
    if (Link* link = find_in(links_, id)) link->end_if_barred();
  }
}

void TlsTransport::on_accepted(Descriptor socket) {
  if (strangers_.size() >= std::min(max_strangers, share_of_descriptors())) {
    ++counters_.links_refused;
    abort(*strangers_.begin());
  }
  if (links_.size() - strangers_.size() >= settings_.limits_edge_peers + links_besides_edge_peers) {
    return note_refusal(remote_address_of(socket),
                        Error{ErrorCode::Overloaded, "this peer has too many links"});
  }
  Link& link = add(false);
  strangers_.insert(link.id);
  link.start(std::move(socket));
}

bool TlsTransport::is_narrow(const std::string& host, const PublicKey& peer) {
  for (const auto& [id, link] : links_) {
    if (link->peer_key() == peer) link->look_for_narrow_path();
  }
  return is_narrow(host);
}

bool TlsTransport::is_narrow(const std::string& host) {
  const TimePoint* until = narrow_paths_.find(host);
  return until != nullptr && loop_.now() < *until;
}

void TlsTransport::note_narrow(const std::string& host) {
  if (!is_narrow(host))
    log_.warning(
        "large packets are lost on the way to or from {}, so links there use small ones; check the path's "
        "MTU",
        host);
  narrow_paths_.obtain(host) = loop_.now() + narrow_for;
}

void TlsTransport::note_refusal(const Address& from, const Error& why) {
  ++counters_.links_refused;
  if (loop_.now() < quiet_until_) return;
  quiet_until_ = loop_.now() + between_complaints;
  log_.warning("refused a peer at {}: {}", from.host, why.message);
}

bool TlsTransport::send(LinkId link, Lane lane, std::string_view header, const Payload& payload) {
  const auto found = links_.find(link);
  return found != links_.end() && found->second->admitted &&
         found->second->connection->send(lane, header, payload);
}

void TlsTransport::close(LinkId link) {
  const auto found = links_.find(link);
  if (found != links_.end() && found->second->admitted) found->second->connection->close();
  abort(link);
}

void TlsTransport::abort(LinkId link) {
  if (Link* found = find_in(links_, link)) found->look_for_narrow_path();
  strangers_.erase(link);
  links_.erase(link);
}

}  // namespace chordd
