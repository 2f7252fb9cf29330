#include "net/ice_thread.hpp"

#include <gio/gio.h>
#include <sys/eventfd.h>

#include <csignal>
#include <future>
#include <map>
#include <mutex>
#include <thread>

#include "net/ice_agent.hpp"

namespace chordd {
namespace {

/// GLib ends the process if it cannot have a descriptor for a context, and libnice makes one for each agent.
/// This is far more than an agent needs, since other threads take some meanwhile.
constexpr std::size_t spare_descriptors = 32;

bool has_spare_descriptors() {
  std::vector<Descriptor> taken;
  while (taken.size() < spare_descriptors) {
    if (!taken.emplace_back(eventfd(0, EFD_CLOEXEC))) return false;
  }
  return true;
}

/// Throws std::system_error unless so many threads can run at once.
void try_threads(int count) {
  if (count > 0) std::async(std::launch::async, try_threads, count - 1).get();
}

/// Has GLib make at once what it otherwise makes on first use, where a shortage would end the process.
/// libnice looks the STUN server up through GResolver, whose tasks need two threads.
void load_glib() {
  static std::mutex mutex;
  static bool loaded = false;
  const std::lock_guard lock(mutex);
  if (loaded) return;
  try_threads(3);
  // GLib's sockets have the whole process ignore SIGPIPE when they are first used, although they do not need
  // it.
  struct sigaction action{};
  sigaction(SIGPIPE, nullptr, &action);
  g_type_class_ref(g_socket_get_type());
  sigaction(SIGPIPE, &action, nullptr);
  g_type_class_ref(g_task_get_type());
  g_object_unref(g_resolver_get_default());
  loaded = true;
}

}  // namespace

struct IceThread::Parts {
  explicit Parts(EventLoop& peer_loop) : loop(peer_loop) {}

  void post(std::function<void()> work) {
    const std::lock_guard lock(mutex);
    posted.push_back(std::move(work));
    g_main_context_wakeup(context.get());
  }

  std::vector<std::function<void()>> take_posted() {
    const std::lock_guard lock(mutex);
    return std::exchange(posted, {});
  }

  void run() {
    g_main_context_push_thread_default(context.get());
    while (!stopping) {
      g_main_context_iteration(context.get(), TRUE);
      for (const auto& work : take_posted()) work();
    }
    agents.clear();
    while (g_main_context_pending(context.get()) == TRUE) g_main_context_iteration(context.get(), FALSE);
    g_main_context_pop_thread_default(context.get());
  }

  EventLoop& loop;
  std::unique_ptr<GMainContext, decltype(&g_main_context_unref)> context{g_main_context_new(),
                                                                         g_main_context_unref};
  std::uint64_t sessions_made = 0;
  std::thread thread;
  std::mutex mutex;
  std::vector<std::function<void()>> posted;

  // For that thread alone.
  bool stopping = false;
  std::map<std::uint64_t, IceAgent> agents;
};

class IceThread::Session final : public IceSession {
 public:
  struct Listener {
    NatTraversal::Gathered gathered;
    Connected connected;
  };

  Session(Parts& parts, const IceAgent::Plan& plan, Listener listener)
      : parts_(parts),
        id_(++parts.sessions_made),
        listener_(std::make_shared<Listener>(std::move(listener))) {
    const auto tell = [&loop = parts.loop, weak = std::weak_ptr(listener_)](const auto& action) {
      loop.post([weak, action] {
        if (const auto alive = weak.lock()) action(*alive);
      });
    };
    const IceAgent::Events events{[tell](const IceDescription& description) {
                                    tell([description](Listener& it) { it.gathered(description); });
                                  },
                                  [tell](Descriptor socket, const Address& remote) {
                                    tell([remote, shared = std::make_shared<Descriptor>(std::move(socket))](
                                             Listener& it) { it.connected(std::move(*shared), remote); });
                                  },
                                  [&parts, id = id_] { parts.agents.erase(id); }};
    parts.post([&parts, id = id_, plan, events] {
      // Without an agent, the attempt runs out.
      if (has_spare_descriptors()) parts.agents.try_emplace(id, parts.context.get(), plan, events);
    });
  }

  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;

  /// An agent that has connected ends with its socket.
  ~Session() override {
    parts_.post([&agents = parts_.agents, id = id_] {
      if (const auto found = agents.find(id); found != agents.end() && !found->second.connected())
        agents.erase(found);
    });
  }

  void connect(const IceDescription& remote) override {
    parts_.post([&agents = parts_.agents, id = id_, remote] {
      if (const auto found = agents.find(id); found != agents.end()) found->second.connect(remote);
    });
  }

 private:
  Parts& parts_;
  std::uint64_t id_;
  std::shared_ptr<Listener> listener_;
};

IceThread::IceThread(EventLoop& loop) {
  if (!has_spare_descriptors()) throw std::system_error(EMFILE, std::generic_category());
  load_glib();
  parts_ = std::make_unique<Parts>(loop);
  parts_->thread = std::thread(&Parts::run, parts_.get());
}

IceThread::~IceThread() {
  parts_->post([parts = parts_.get()] { parts->stopping = true; });
  parts_->thread.join();
}

std::unique_ptr<IceSession> IceThread::start(bool controlling, std::vector<Address> local,
                                             const std::optional<Address>& stun_server,
                                             NatTraversal::Gathered gathered, Connected connected) {
  return std::make_unique<Session>(*parts_, IceAgent::Plan{controlling, std::move(local), stun_server},
                                   Session::Listener{std::move(gathered), std::move(connected)});
}

}  // namespace chordd
