#include "net/ice_agent.hpp"

#include <array>

#include "net/sockets.hpp"

namespace chordd {
namespace {

constexpr unsigned component = 1;
constexpr std::size_t max_early = 8;

Address address_of(const NiceAddress& address) {
  return to_address(&address.s.addr, sizeof(address.s));
}

void free_candidates(GSList* list) {
  g_slist_free_full(list, [](void* each) { nice_candidate_free(static_cast<NiceCandidate*>(each)); });
}

}  // namespace

IceAgent::IceAgent(GMainContext* context, const Plan& plan, Events events)
    : context_(context),
      events_(std::move(events)),
      agent_(nice_agent_new(context, NICE_COMPATIBILITY_RFC5245)) {
  NiceAgent* agent = agent_.get();
  g_object_set(agent, "upnp", FALSE, "ice-tcp", FALSE, "controlling-mode", plan.controlling ? TRUE : FALSE,
               nullptr);
  if (plan.stun_server) {
    g_object_set(agent, "stun-server", plan.stun_server->host.c_str(), "stun-server-port",
                 unsigned{plan.stun_server->port}, nullptr);
  }
  for (const Address& each : plan.local) {
    NiceAddress address{};
    if (nice_address_set_from_string(&address, each.host.c_str()) == TRUE)
      nice_agent_add_local_address(agent, &address);
  }
  void (*on_done)(NiceAgent*, unsigned, IceAgent*) = [](NiceAgent*, unsigned, IceAgent* self) {
    self->on_gathered();
  };
  void (*on_pair)(NiceAgent*, unsigned, unsigned, void*, void*, IceAgent*) =
      [](NiceAgent*, unsigned, unsigned, void*, void*, IceAgent* self) { self->on_pair_selected(); };
  g_signal_connect(agent, "candidate-gathering-done", G_CALLBACK(on_done), this);
  g_signal_connect(agent, "new-selected-pair-full", G_CALLBACK(on_pair), this);

  stream_id_ = nice_agent_add_stream(agent, 1);
  nice_agent_attach_recv(
      agent, stream_id_, component, context,
      [](NiceAgent*, unsigned, unsigned, unsigned size, char* bytes, void* self) {
        static_cast<IceAgent*>(self)->on_datagram({bytes, size});
      },
      this);
  // If this fails, nothing is gathered and the attempt runs out.
  nice_agent_gather_candidates(agent, stream_id_);
}

IceAgent::~IceAgent() {
  g_signal_handlers_disconnect_by_data(agent_.get(), this);
  nice_agent_attach_recv(agent_.get(), stream_id_, component, context_, nullptr, nullptr);
  nice_agent_remove_stream(agent_.get(), stream_id_);
}

void IceAgent::on_gathered() {
  char* user = nullptr;
  char* password = nullptr;
  if (nice_agent_get_local_credentials(agent_.get(), stream_id_, &user, &password) == FALSE) return;
  IceDescription description{user, password};
  g_free(user);
  g_free(password);
  GSList* list = nice_agent_get_local_candidates(agent_.get(), stream_id_, component);
  for (const GSList* each = list; each != nullptr; each = each->next) {
    const auto& candidate = *static_cast<const NiceCandidate*>(each->data);
    // The reflexive ones first, so that a host with many addresses does not crowd them out.
    const bool reflexive = candidate.type != NICE_CANDIDATE_TYPE_HOST;
    description.candidates.insert(reflexive ? description.candidates.begin() : description.candidates.end(),
                                  {address_of(candidate.addr), candidate.priority, reflexive});
  }
  free_candidates(list);
  events_.gathered(description);
}

void IceAgent::connect(const IceDescription& remote) {
  GSList* list = nullptr;
  for (const IceDescription::Candidate& each : remote.candidates) {
    NiceAddress address{};
    if (nice_address_set_from_string(&address, each.address.host.c_str()) == FALSE) continue;
    nice_address_set_port(&address, each.address.port);
    NiceCandidate* candidate =
        nice_candidate_new(each.reflexive ? NICE_CANDIDATE_TYPE_SERVER_REFLEXIVE : NICE_CANDIDATE_TYPE_HOST);
    candidate->addr = candidate->base_addr = address;
    candidate->stream_id = stream_id_;
    candidate->component_id = component;
    candidate->priority = each.priority;
    g_snprintf(&candidate->foundation[0], NICE_CANDIDATE_MAX_FOUNDATION, "%u", g_slist_length(list) + 1);
    list = g_slist_prepend(list, candidate);
  }
  nice_agent_set_remote_credentials(agent_.get(), stream_id_, remote.user.c_str(), remote.password.c_str());
  if (list != nullptr) nice_agent_set_remote_candidates(agent_.get(), stream_id_, component, list);
  free_candidates(list);
}

void IceAgent::on_pair_selected() {
  NiceCandidate* local = nullptr;
  NiceCandidate* remote = nullptr;
  std::array<int, 2> ends{};
  if (stream_ ||
      nice_agent_get_selected_pair(agent_.get(), stream_id_, component, &local, &remote) == FALSE ||
      socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, ends.data()) != 0) {
    return;
  }
  events_.connected(Descriptor(ends[0]), address_of(remote->addr));
  const auto send = [this](std::string_view bytes) {
    nice_agent_send(agent_.get(), stream_id_, component, static_cast<unsigned>(bytes.size()), bytes.data());
  };
  stream_.emplace(context_, Descriptor(ends[1]), send, events_.ended);
  for (const std::string& bytes : std::exchange(early_, {})) stream_->on_datagram(bytes);
}

void IceAgent::on_datagram(std::string_view bytes) {
  if (stream_) return stream_->on_datagram(bytes);
  if (early_.size() < max_early) early_.emplace_back(bytes);
}

}  // namespace chordd
