#include "chat/room.hpp"

#include <fmt/chrono.h>
#include <fmt/format.h>

#include <algorithm>

namespace chordd::chat {
namespace {

using namespace std::chrono_literals;
using chord::Destination;
using std::chrono::steady_clock;
using Kind = Line::Kind;

constexpr const char* channel = "chat";
constexpr const char* presence_channel = "chat.presence";
constexpr const char* presence_topic = "presence";
constexpr auto heartbeat = 10s;
constexpr auto gone_after = 35s;
constexpr auto patience = 10s;
constexpr auto glance = 250ms;
constexpr std::size_t max_text = 16'384;
constexpr std::size_t max_lines = 10'000;
constexpr std::size_t max_online = 10'000;

constexpr const char* help =
    "/msg NAME TEXT, /who, /nick NAME, /join ADDR, /trust NAME (accept its new key), /quit; // begins a line "
    "with /";

/// Takes the first word off the text.
std::string take_word(std::string& text) {
  std::string word = text.substr(0, text.find(' '));
  text.erase(0, text.find_first_not_of(' ', word.size()));
  return word;
}

std::string describe(const chord::Status& status) {
  if (!status.ready)
    return status.problem ? status.problem->message : status.connected ? "joining" : "not connected";
  return status.role == chord::Role::Super ? "connected, as a super peer"
                                           : "connected through " + status.super_peer;
}

chord::Error refusal(std::string why) {
  return {chord::ErrorCode::Failed, std::move(why)};
}

/// The remedy that the peer names is for those who have chordctl.
std::string explain(const chord::Failure& failure) {
  const std::string& who = failure.recipient;
  if (failure.error.code == chord::ErrorCode::NoListener) return who + " is not in the chat";
  if (failure.error.code != chord::ErrorCode::WrongIdentity) return failure.error.message;
  return failure.error.message + " (in the chat: /trust NAME)";
}

}  // namespace

std::string Line::heading() const {
  const std::string clock =
      fmt::format("{:%H:%M:%S} ", fmt::localtime(std::chrono::system_clock::to_time_t(time)));
  if (kind == Kind::Public) return clock + "<" + who + "> ";
  if (kind == Kind::Private) return clock + "[private " + who + "] ";
  return clock + (kind == Kind::Problem ? "!!! " : "*** ");
}

Room::Room(chord::Node node, std::function<void()> changed)
    : changed_(std::move(changed)), node_(std::move(node)), thread_([this] { run(); }) {}

Room::~Room() {
  interrupt();
  thread_.join();
}

void Room::enter(std::string text) {
  const std::lock_guard lock(mutex_);
  typed_.push_back(std::move(text));
  wake_.notify_one();
}

std::size_t Room::backlog() const {
  const std::lock_guard lock(mutex_);
  return typed_.size();
}

void Room::interrupt() {
  interrupted_ = true;
  end(0);
}

void Room::end(int status) {
  const std::lock_guard lock(mutex_);
  if (!state_.over) state_.over = status;
  wake_.notify_one();
  changed_();
}

std::deque<Line> Room::take_lines() {
  const std::lock_guard lock(mutex_);
  return std::exchange(lines_, {});
}

Room::State Room::state() const {
  const std::lock_guard lock(mutex_);
  State state = state_;
  if (!state.name.empty()) state.online.push_back(state.name);
  for (const auto& [name, time] : heard_) state.online.push_back(chord::printable(name));
  return state;
}

void Room::show(Line line) {
  line.who = chord::printable(line.who);
  line.text = chord::printable(line.text.substr(0, max_text)) + (line.text.size() > max_text ? "…" : "");
  const std::lock_guard lock(mutex_);
  if (lines_.size() == max_lines) lines_.pop_front();
  lines_.push_back(std::move(line));
  changed_();
}

void Room::show(const chord::Result<void>& result, const std::string& notice) {
  if (!result || !notice.empty())
    show({result ? Kind::Notice : Kind::Problem, {}, result ? notice : result.error().message});
}

void Room::count_unfinished(bool begins) {
  const std::lock_guard lock(mutex_);
  if (begins) {
    ++state_.unfinished;
  } else {
    --state_.unfinished;
  }
}

void Room::conclude(const chord::Result<void>& result, const std::string& notice) {
  if (!result) count_unfinished(true);
  show(result, notice);
}

void Room::on_message(const chord::Message& message) {
  const bool aside = message.scope == chord::Scope::Unicast;
  show({aside ? Kind::Private : Kind::Public, (aside ? "from " : "") + message.from, message.payload});
}

void Room::on_presence(const chord::Message& message) {
  std::unique_lock lock(mutex_);
  if (message.from == state_.name || (heard_.size() == max_online && !heard_.contains(message.from))) return;
  const bool leaves = message.payload == "bye";
  const bool news = leaves ? heard_.erase(message.from) > 0
                           : heard_.insert_or_assign(message.from, steady_clock::now()).second;
  lock.unlock();
  if (message.payload == "hello") announce(message.from, "here");
  if (news) show({Kind::Notice, {}, message.from + (leaves ? " has left" : " is online")});
}

void Room::announce(const Destination& to, const char* word) {
  // The next heartbeat makes up for one that fails.
  static_cast<void>(node_.post(to, word, {.channel = presence_channel, .timeout = 2s}, [](const auto&) {}));
}

void Room::run() {
  node_.on_closed([this](const chord::Error& error) {
    show({Kind::Problem, {}, error.message});
    end(3);
  });
  show(node_.listen(channel, [this](const auto& message) { on_message(message); }), {});
  show(node_.listen(presence_channel, [this](const auto& message) { on_presence(message); }), {});
  show(node_.on_event([this](const chord::Event&) {
    const std::lock_guard lock(mutex_);
    stirred_ = true;
    wake_.notify_one();
  }),
       {});
  join();
  for (;;) {
    look_round();
    std::unique_lock lock(mutex_);
    wake_.wait_for(lock, state_.connected ? 2s : glance,
                   [&] { return stirred_ || state_.over || !typed_.empty(); });
    stirred_ = false;
    if (state_.over) break;
    const std::deque<std::string> texts = std::exchange(typed_, {});
    lock.unlock();
    for (const std::string& text : texts) {
      if (!state().over) obey(text);
    }
  }
  if (!present_ || !state().connected) return;
  announce(Destination::topic(presence_topic), "bye");
  if (!interrupted_) static_cast<void>(node_.flush());  // Each failure is shown by itself.
}

/// What is typed or piped in meanwhile waits, so that it is not lost for being early.
void Room::join() {
  for (const Time deadline = steady_clock::now() + patience;
       !state().over && steady_clock::now() < deadline;) {
    const auto ready = node_.wait_ready(glance);
    if (ready || ready.error().code != chord::ErrorCode::TimedOut) return;
  }
  show({Kind::Problem, {}, "no peer has let this one in so far; still trying"});
}

void Room::look_round() {
  const auto status = node_.status();
  if (!status) return;
  const std::string problem = status->problem && !status->ready ? status->problem->message : "";
  const bool new_problem = !problem.empty() && problem != problem_;
  problem_ = problem;
  if (new_problem) {
    const bool taken = status->problem->code == chord::ErrorCode::NameTaken;
    show({Kind::Problem, {}, problem + (taken ? " with /nick NAME" : "")});
  }
  std::unique_lock lock(mutex_);
  const bool was_connected = std::exchange(state_.connected, status->ready);
  const bool renamed = state_.name != status->self.name;
  state_.name = status->self.name;
  state_.connection = chord::printable(describe(*status));
  heard_.erase(state_.name);
  std::vector<std::string> gone;
  for (const auto& [name, time] : heard_) {
    if (steady_clock::now() - time > gone_after) gone.push_back(name);
  }
  for (const std::string& name : gone) heard_.erase(name);
  lock.unlock();
  changed_();
  for (const std::string& name : gone) show({Kind::Notice, {}, name + " has fallen silent"});
  if (!status->ready) return;
  const bool arrives = !present_;
  if (arrives) {
    present_ = static_cast<bool>(node_.listen(chord::Source::topic(presence_topic, presence_channel),
                                              [this](const auto& message) { on_presence(message); }));
    if (present_)
      show({Kind::Notice, {}, "you are in the chat as " + status->self.name + "; /help lists the commands"});
  }
  if (arrives || renamed || !was_connected || steady_clock::now() - announced_ >= heartbeat) {
    announced_ = steady_clock::now();
    announce(Destination::topic(presence_topic), arrives || !was_connected ? "hello" : "here");
  }
}

void Room::say(const Destination& to, const Line& line) {
  if (line.text.size() > max_text)
    return conclude(refusal(fmt::format("not sent: a line has at most {} bytes", max_text)));
  const auto report = [this, text = line.text](const chord::Failure& failure) {
    show({Kind::Problem, {}, fmt::format("not delivered: {}: {}", explain(failure), text)});
  };
  show(line);
  count_unfinished(true);
  const auto posted = node_.post(to, line.text, {channel, patience, line.kind == Kind::Private},
                                 [this, report](const chord::Receipt& receipt) {
                                   if (receipt) {
                                     count_unfinished(false);
                                   } else {
                                     report(receipt.failures.front());
                                   }
                                 });
  if (!posted) report({{}, posted.error()});
}

void Room::obey(const std::string& text) {
  if (text.find_first_not_of(' ') == std::string::npos) return;
  if (text.starts_with("//") || !text.starts_with('/'))
    return say(Destination::all(), {Kind::Public, state().name, text.substr(text.starts_with('/') ? 1 : 0)});
  std::string rest = text;
  const std::string word = take_word(rest);
  const std::string argument = take_word(rest);
  command(word, argument, rest);
}

void Room::command(const std::string& word, const std::string& argument, const std::string& rest) {
  const bool one = !argument.empty() && rest.empty();
  if (word == "/msg" && !rest.empty()) return say(argument, {Kind::Private, "to " + argument, rest});
  if (word == "/who") {
    std::this_thread::sleep_until(announced_ + 2 * glance);  // The others may still be answering a hello.
    return show({}, fmt::format("online: {}", fmt::join(state().online, ", ")));
  }
  if (word == "/nick" && one) return rename(argument);
  if (word == "/join" && one) return conclude(node_.join(argument), "joined through " + argument);
  if (word == "/trust" && one)
    return conclude(node_.trust(argument), "the next key of " + argument + " will be accepted");
  if (word == "/help") return show({}, help);
  if (word != "/quit") return conclude(refusal(fmt::format("not understood; there are {}", help)));
  if (state().connected) static_cast<void>(node_.flush());  // Each failure is shown by itself.
  end(present_ ? 0 : 1);
}

void Room::rename(const std::string& name) {
  // The goodbye must go under the old name, so a name that is plainly taken is refused before it.
  const auto holder = node_.resolve(name, 2s);
  const auto status = node_.status();
  if (holder && status && holder->fingerprint != status->fingerprint)
    return conclude(refusal(fmt::format("the name '{}' is taken", name)));
  if (present_)
    static_cast<void>(node_.send(Destination::topic(presence_topic), "bye", {presence_channel, 2s}));
  announced_ = {};
  const auto renamed = node_.rename(name);
  conclude(renamed, "you are now " + name);
  if (renamed) join();
  look_round();
}

}  // namespace chordd::chat
