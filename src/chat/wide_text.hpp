#pragma once

#include <string>
#include <string_view>
#include <vector>

// Text as a terminal lays it out. All of this needs a UTF-8 locale.
namespace chordd::chat {

/// What cannot be shown, or would reorder its line, becomes U+FFFD.
std::wstring widen(std::string_view text);
std::string narrow(std::wstring_view text);
/// In columns.
int width_of(std::wstring_view text);
/// The longest beginning that fits.
std::wstring_view clip(std::wstring_view text, int columns);
/// Breaks after a space where it can. Rows after the first are `indent` columns shorter.
std::vector<std::wstring_view> wrap(std::wstring_view text, int columns, int indent);

}  // namespace chordd::chat
