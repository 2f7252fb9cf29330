#pragma once

#include <atomic>
#include <condition_variable>
#include <filesystem>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <thread>

#include "core/log.hpp"
#include "core/result.hpp"
#include "core/state_store.hpp"
#include "storage/sqlite.hpp"

namespace chordd {

/// Storage in SQLite. All is read at the start; a thread of its own writes, so no sync blocks the peer.
class Database final : public StateStore {
 public:
  /// In SQLite's user_version. Format 2 is format 1 with the key `shuts_peers_out`, and is written only then.
  static constexpr int format_version = 2;

  /// A damaged file is set aside and reported. One of a later format is refused and left untouched.
  /// `on_trouble` is called on the writing thread when writes begin to fail; they are tried again.
  static Result<std::unique_ptr<Database>> open(const std::filesystem::path& path, const Log& log,
                                                std::function<void(const Error&)> on_trouble);
  /// Writes what is still pending.
  ~Database() override;

  std::optional<Error> trouble() const override;

 private:
  using Values = std::map<std::string, std::string>;

  explicit Database(std::filesystem::path path) : path_(std::move(path)) {}
  int read(int& version);
  int write(const Values& values);
  void persist(const std::string& key, const std::string& value) override;
  void keep_writing();

  std::filesystem::path path_;
  /// Null while there is no file.
  sqlite::Connection handle_;
  std::function<void(const Error&)> on_trouble_;
  /// Once that thread runs, only it uses this.
  int written_format_ = 1;
  /// Of the last write.
  std::atomic<int> outcome_ = SQLITE_OK;
  std::mutex mutex_;
  std::condition_variable wake_;
  Values pending_;
  bool stopping_ = false;
  std::thread writer_;
};

}  // namespace chordd
