#pragma once

#include <fmt/core.h>

#include <functional>
#include <string_view>
#include <utility>

#include "chord/options.hpp"

namespace chordd {

using chord::LogLevel;

class Log {
 public:
  using Sink = std::function<void(LogLevel, std::string_view)>;

  Log() = default;
  Log(Sink sink, LogLevel threshold) : sink_(std::move(sink)), threshold_(threshold) {}

  void set_threshold(LogLevel threshold) { threshold_ = threshold; }

  template <class... Args>
  void debug(fmt::format_string<Args...> format, Args&&... args) const {
    write(LogLevel::Debug, format, fmt::make_format_args(args...));
  }
  template <class... Args>
  void info(fmt::format_string<Args...> format, Args&&... args) const {
    write(LogLevel::Info, format, fmt::make_format_args(args...));
  }
  template <class... Args>
  void warning(fmt::format_string<Args...> format, Args&&... args) const {
    write(LogLevel::Warning, format, fmt::make_format_args(args...));
  }
  template <class... Args>
  void error(fmt::format_string<Args...> format, Args&&... args) const {
    write(LogLevel::Error, format, fmt::make_format_args(args...));
  }

 private:
  void write(LogLevel level, fmt::string_view format, fmt::format_args args) const {
    if (sink_ && level >= threshold_) sink_(level, fmt::vformat(format, args));
  }

  Sink sink_;
  LogLevel threshold_ = LogLevel::Info;
};

}  // namespace chordd
