#include "daemon/logging.hpp"

#include <spdlog/logger.h>
#include <spdlog/sinks/stdout_color_sinks.h>

#include <sys/stat.h>

#include "core/text.hpp"

namespace chordd {
namespace {

bool writes_to_journal() {
  const char* stream = std::getenv("JOURNAL_STREAM");
  struct stat file{};
  return stream != nullptr && fstat(STDERR_FILENO, &file) == 0 &&
         fmt::format("{}:{}", file.st_dev, file.st_ino) == stream;
}

}  // namespace

Log::Sink make_log_sink() {
  if (writes_to_journal()) {
    return [](LogLevel level, std::string_view text) {
      constexpr std::array priorities{7, 6, 4, 3};
      std::fprintf(stderr, "<%d>%s\n", priorities.at(static_cast<std::size_t>(level)), escape(text).c_str());
    };
  }
  auto logger =
      std::make_shared<spdlog::logger>("chordd", std::make_shared<spdlog::sinks::stderr_color_sink_st>());
  logger->set_level(spdlog::level::debug);
  logger->set_pattern("%Y-%m-%d %H:%M:%S.%e %^%-7l%$ %v");
  return [logger](LogLevel level, std::string_view text) {
    constexpr std::array levels{spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                spdlog::level::err};
    logger->log(levels.at(static_cast<std::size_t>(level)), spdlog::string_view_t(escape(text)));
  };
}

}  // namespace chordd
