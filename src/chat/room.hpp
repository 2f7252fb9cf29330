#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <map>
#include <mutex>
#include <thread>

#include "chord/node.hpp"

namespace chordd::chat {

/// One entry of the conversation. Its text has no control characters.
struct Line {
  enum class Kind { Public, Private, Notice, Problem };

  /// With the time, the sender and, if it is private, a mark.
  std::string heading() const;

  Kind kind = Kind::Notice;
  std::string who;
  std::string text;
  std::chrono::system_clock::time_point time = std::chrono::system_clock::now();
};

/// The chat, whatever shows it. No call waits for the network.
///
/// Public lines are broadcasts on the channel "chat", and private ones reliable messages on it. Presence is
/// the words hello, here and bye on the topic "presence" of the channel "chat.presence".
class Room {
 public:
  struct State {
    std::string name;
    std::string connection = "joining";
    bool connected = false;
    std::vector<std::string> online;
    /// Lines that were refused or have failed, or whose receipt is still to come.
    std::size_t unfinished = 0;
    /// The exit status, once the user has quit or the daemon has gone.
    std::optional<int> over;
  };

  /// `changed` is called on any thread.
  Room(chord::Node node, std::function<void()> changed);
  ~Room();

  /// A line as the user typed it.
  void enter(std::string text);
  /// How many of those are still to be dealt with.
  std::size_t backlog() const;
  /// Quits without waiting for the receipts of what was said.
  void interrupt();
  std::deque<Line> take_lines();
  State state() const;

 private:
  using Time = std::chrono::steady_clock::time_point;

  // On the node's thread.
  void on_message(const chord::Message& message);
  void on_presence(const chord::Message& message);
  // On the room's own thread.
  void run();
  void join();
  void look_round();
  void obey(const std::string& text);
  void command(const std::string& word, const std::string& argument, const std::string& rest);
  void say(const chord::Destination& to, const Line& line);
  void announce(const chord::Destination& to, const char* word);
  void rename(const std::string& name);
  void conclude(const chord::Result<void>& result, const std::string& notice = {});
  // On either.
  void show(Line line);
  void count_unfinished(bool begins);
  void show(const chord::Result<void>& result, const std::string& notice);
  void end(int status);

  std::function<void()> changed_;
  mutable std::mutex mutex_;
  std::condition_variable wake_;
  State state_;
  std::deque<Line> lines_;
  std::deque<std::string> typed_;
  std::map<std::string, Time> heard_;
  std::string problem_;
  bool stirred_ = false;
  bool present_ = false;
  std::atomic<bool> interrupted_ = false;
  Time announced_;
  /// After all that its callbacks use.
  chord::Node node_;
  std::thread thread_;
};

}  // namespace chordd::chat
