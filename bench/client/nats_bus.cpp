#include <nats/nats.h>

#include "bus.hpp"

namespace bench {
namespace {

void check_nats(natsStatus status) {
  if (status != NATS_OK) throw std::runtime_error(std::string("NATS: ") + natsStatus_GetText(status));
}

int size_of(std::string_view bytes) {
  return static_cast<int>(bytes.size());
}

class NatsBus final : public Bus {
 public:
  NatsBus(const std::string& url, bool for_latency) {
    natsOptions* options = nullptr;
    check_nats(natsOptions_Create(&options));
    check_nats(natsOptions_SetURL(options, url.c_str()));
    check_nats(natsOptions_SetSendAsap(options, for_latency));
    if (url.starts_with("tls:")) {
      check_nats(natsOptions_SetSecure(options, true));
      check_nats(natsOptions_SkipServerVerification(options, true));
    }
    check_nats(natsConnection_Connect(&connection_, options));
    natsOptions_Destroy(options);
  }

  ~NatsBus() override {
    jsCtx_Destroy(jet_stream_);
    natsSubscription_Destroy(subscription_);
    natsConnection_Destroy(connection_);
  }

  Words listen(OnMessage on_message) override {
    static int receivers = 0;
    return {count("receiver" + std::to_string(++receivers), std::move(on_message))};
  }

  /// With one wildcard, which is faster for this client than a subscription for each.
  Words subscribe(std::size_t topics, OnMessage on_message) override {
    count(topics == 1 ? "bench.0" : "bench.*", std::move(on_message));
    return topic_names(topics);
  }

  void aim(const Words& subjects) override { subjects_ = subjects; }

  void send(std::size_t subject, std::string_view payload) override {
    check_nats(
        natsConnection_Publish(connection_, subjects_[subject].c_str(), payload.data(), size_of(payload)));
  }

  std::string echo() override {
    return handle("echo", [](natsConnection* connection, natsSubscription*, natsMsg* message, void*) {
      natsConnection_Publish(connection, natsMsg_GetReply(message), natsMsg_GetData(message),
                             natsMsg_GetDataLength(message));
      natsMsg_Destroy(message);
    });
  }

  void request(const std::string& subject, std::string_view payload) override {
    natsMsg* reply = nullptr;
    check_nats(natsConnection_Request(&reply, connection_, subject.c_str(), payload.data(), size_of(payload),
                                      10'000));
    natsMsg_Destroy(reply);
  }

  void open_store() override {
    check_nats(natsConnection_JetStream(&jet_stream_, connection_, nullptr));
    add_stream("keys", "keys.>", js_LimitsPolicy, 1);
    add_stream("jobs", "jobs", js_WorkQueuePolicy, -1);
  }

  void put(const std::string& key, const std::string& value) override { store("keys." + key, value); }
  void push(const std::string& job) override { store("jobs", job); }

 private:
  std::string count(const std::string& subject, OnMessage on_message) {
    on_message_ = std::move(on_message);
    return handle(subject.c_str(), [](natsConnection*, natsSubscription*, natsMsg* message, void* self) {
      static_cast<NatsBus*>(self)->on_message_(
          {natsMsg_GetData(message), static_cast<std::size_t>(natsMsg_GetDataLength(message))});
      natsMsg_Destroy(message);
    });
  }

  std::string handle(const char* subject, natsMsgHandler handler) {
    check_nats(natsConnection_Subscribe(&subscription_, connection_, subject, handler, this));
    check_nats(natsSubscription_SetPendingLimits(subscription_, -1, -1));
    check_nats(natsConnection_Flush(connection_));
    std::this_thread::sleep_for(200ms);  // Nothing tells when the other servers know of it.
    return subject;
  }

  /// The cluster may still be electing its leader.
  void add_stream(const char* name, const char* subject, jsRetentionPolicy retention,
                  std::int64_t per_subject) {
    jsStreamConfig config;
    check_nats(jsStreamConfig_Init(&config));
    config.Name = name;
    config.Subjects = &subject;
    config.SubjectsLen = 1;
    config.Storage = js_FileStorage;
    config.Replicas = 3;
    config.Retention = retention;
    config.MaxMsgsPerSubject = per_subject;
    await([&] { return js_AddStream(nullptr, jet_stream_, &config, nullptr, nullptr) == NATS_OK; }, 200ms);
  }

  void store(const std::string& subject, const std::string& value) {
    check_nats(
        js_Publish(nullptr, jet_stream_, subject.c_str(), value.data(), size_of(value), nullptr, nullptr));
  }

  natsConnection* connection_ = nullptr;
  natsSubscription* subscription_ = nullptr;
  jsCtx* jet_stream_ = nullptr;
  OnMessage on_message_;
  Words subjects_;
};

}  // namespace

std::unique_ptr<Bus> nats_bus(const std::string& url, bool for_latency) {
  return std::make_unique<NatsBus>(url, for_latency);
}

}  // namespace bench
