#include "bus.hpp"

namespace bench {
namespace {

class ChordBus final : public Bus {
 public:
  explicit ChordBus(const std::string& socket) : node_(must(chord::Node::connect(socket))) {}

  Words listen(OnMessage on_message) override {
    must(node_.listen(chord::default_channel,
                      [on_message](const chord::Message& message) { on_message(message.payload); }));
    return {must(node_.status()).self.name};
  }

  Words subscribe(std::size_t topics, OnMessage on_message) override {
    for (const std::string& each : topic_names(topics))
      must(node_.listen(chord::Source::topic(each),
                        [on_message](const chord::Message& message) { on_message(message.payload); }));
    return topic_names(topics);
  }

  void aim(const Words& subjects) override {
    for (const std::string& each : subjects)
      to_.push_back(each.starts_with("bench.") ? chord::Destination::topic(each) : each);
  }

  void send(std::size_t subject, std::string_view payload) override {
    must(node_.post(to_[subject], payload));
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
  std::vector<chord::Destination> to_;
  chord::Node node_;
};

}  // namespace

std::unique_ptr<Bus> chord_bus(const std::string& socket) {
  return std::make_unique<ChordBus>(socket);
}

}  // namespace bench
