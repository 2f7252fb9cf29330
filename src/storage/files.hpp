#pragma once

#include <cstddef>
#include <cstdio>
#include <filesystem>
#include <memory>
#include <string>
#include <string_view>

#include "core/result.hpp"

namespace chordd {

struct CloseFile {
  void operator()(std::FILE* file) const { std::fclose(file); }
};
using File = std::unique_ptr<std::FILE, CloseFile>;

/// Failed for a shortage or a fault that may pass, after which systemd tries again. Anything else is wrong
/// configuration.
ErrorCode code_for_errno(int number);

/// A file that a person may have edited, as UTF-8 with plain line feeds. `what` names it in errors.
Result<std::string> read_text_file(const std::filesystem::path& path, std::string_view what,
                                   std::size_t largest);

/// Readable by its owner alone. After a crash there is either the whole file or none.
Result<void> write_secret_file(const std::filesystem::path& path, std::string_view text);

/// Makes the directory and its parents. Only a directory that it makes gets the permissions.
Result<void> make_directory(const std::filesystem::path& path, std::filesystem::perms permissions);

}  // namespace chordd
