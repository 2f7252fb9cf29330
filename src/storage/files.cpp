#include "storage/files.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <array>

#include "core/text.hpp"

namespace chordd {

namespace fs = std::filesystem;

ErrorCode code_for_errno(int number) {
  const bool may_pass =
      std::ranges::count(std::array{ENOSPC, EDQUOT, EMFILE, ENFILE, ENOMEM, EIO, ESTALE, ENOLCK}, number) > 0;
  return may_pass ? ErrorCode::Failed : ErrorCode::InvalidArgument;
}

Result<std::string> read_text_file(const fs::path& path, std::string_view what, std::size_t largest) {
  const auto failure = [&](std::string_view why, ErrorCode code = ErrorCode::InvalidArgument) {
    return make_error(code, "cannot read the {} {}: {}", what, quote(path.string()), why);
  };
  const File file(std::fopen(path.c_str(), "rbe"));
  if (!file) return failure(describe_errno(errno), code_for_errno(errno));
  std::string bytes;
  std::array<char, 4096> block{};
  while (const std::size_t size = std::fread(block.data(), 1, block.size(), file.get())) {
    bytes.append(block.data(), size);
    if (bytes.size() > largest) return failure("it is larger than " + format_size(largest));
  }
  if (std::ferror(file.get()) != 0) return failure(describe_errno(errno), code_for_errno(errno));
  auto text = decode_text_file(bytes);
  if (!text) return failure(text.error().message);
  return text;
}

Result<void> write_secret_file(const fs::path& path, std::string_view text) {
  const fs::path draft = path.string() + ".new";
  unlink(draft.c_str());
  const File file(fdopen(open(draft.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600), "w"));
  const bool written = file && std::fwrite(text.data(), 1, text.size(), file.get()) == text.size() &&
                       std::fflush(file.get()) == 0 && fsync(fileno(file.get())) == 0 &&
                       std::rename(draft.c_str(), path.c_str()) == 0;
  const File directory(written ? std::fopen(path.parent_path().c_str(), "re") : nullptr);
  if (directory && fsync(fileno(directory.get())) == 0) return {};
  return make_error(ErrorCode::Failed, "cannot write {}: {}", quote(path.string()), describe_errno(errno));
}

Result<void> make_directory(const fs::path& path, fs::perms permissions) {
  std::error_code error;
  if (fs::is_directory(path, error)) return {};
  fs::create_directories(path, error);
  if (!error) fs::permissions(path, permissions, error);
  if (error)
    return make_error(code_for_errno(error.value()), "cannot make the directory {}: {}", quote(path.string()),
                      error.message());
  return {};
}

}  // namespace chordd
