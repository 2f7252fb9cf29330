#include "chat/wide_text.hpp"

#include <algorithm>
#include <array>
#include <climits>
#include <cwchar>

namespace chordd::chat {

std::wstring widen(std::string_view text) {
  std::wstring wide;
  while (!text.empty()) {
    std::mbstate_t state{};
    wchar_t letter = 0;
    const std::size_t size = std::mbrtowc(&letter, text.data(), text.size(), &state);
    const bool sound = size > 0 && size <= text.size();
    const bool reorders = (letter >= 0x202a && letter <= 0x202e) || (letter >= 0x2066 && letter <= 0x2069);
    wide += sound && !reorders && wcwidth(letter) >= 0 ? letter : L'\ufffd';
    text.remove_prefix(sound ? size : 1);
  }
  return wide;
}

std::string narrow(std::wstring_view text) {
  std::string bytes;
  for (const wchar_t letter : text) {
    std::mbstate_t state{};
    std::array<char, MB_LEN_MAX> encoded{};
    const std::size_t size = std::wcrtomb(encoded.data(), letter, &state);
    if (size <= encoded.size()) bytes.append(encoded.data(), size);
  }
  return bytes;
}

int width_of(std::wstring_view text) {
  int columns = 0;
  for (const wchar_t letter : text) columns += std::max(wcwidth(letter), 0);
  return columns;
}

std::wstring_view clip(std::wstring_view text, int columns) {
  std::size_t size = 0;
  while (size < text.size() && (columns -= width_of(text.substr(size, 1))) >= 0) ++size;
  return text.substr(0, size);
}

std::vector<std::wstring_view> wrap(std::wstring_view text, int columns, int indent) {
  std::vector<std::wstring_view> rows;
  while (!text.empty()) {
    std::size_t size = std::max<std::size_t>(clip(text, columns - (rows.empty() ? 0 : indent)).size(), 1);
    const std::size_t space = text.substr(0, size).rfind(L' ');
    if (size < text.size() && space != std::wstring_view::npos && space > size / 2) size = space + 1;
    rows.push_back(text.substr(0, size));
    text.remove_prefix(size);
  }
  return rows;
}

}  // namespace chordd::chat
