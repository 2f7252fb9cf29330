#include "bus.hpp"

namespace bench {
namespace {

constexpr const char* topic = "@topic";

class ChordBus final : public Bus {
 public:
  explicit ChordBus(const std::string& socket) : node_(must(chord::Node::connect(socket))) {}

  std::string subscribe(bool shared, std::function<void()> on_message) override {
    must(node_.listen(shared ? chord::Source::topic("bench") : chord::default_channel,
                      [on_message = std::move(on_message)](const chord::Message&) { on_message(); }));
    return shared ? topic : must(node_.status()).self.name;
  }

  void send(const std::string& subject, std::string_view payload) override {
    if (!to_) to_ = subject == topic ? chord::Destination::topic("bench") : subject;
    must(node_.post(*to_, payload));
  }

  std::string echo() override {
    must(node_.listen(chord::default_channel,
                      [this](const auto& message) { must(node_.reply(message, message.payload)); }));
    return must(node_.status()).self.name;
  }

  void request(const std::string& subject, std::string_view payload) override {
    if (must(node_.request(subject, payload)) != payload) throw std::runtime_error("the reply is wrong");
  }

  void open_store() override {
    if (must(node_.put("first", "")).copies != 3) throw std::runtime_error("there are not three replicas");
  }
  void put(const std::string& key, const std::string& value) override { must(node_.put(key, value)); }
  void push(const std::string& job) override { must(node_.push("jobs", {job})); }

 private:
  std::optional<chord::Destination> to_;
  chord::Node node_;
};

}  // namespace

std::unique_ptr<Bus> chord_bus(const std::string& socket) {
  return std::make_unique<ChordBus>(socket);
}

}  // namespace bench
