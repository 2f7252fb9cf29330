#pragma once

#include <deque>
#include <string>

namespace chordd::chat {

/// The input line, with its history.
class Editor {
 public:
  enum class Edit {
    Left,
    Right,
    Home,
    End,
    Backspace,
    Delete,
    EraseWord,
    EraseToStart,
    EraseToEnd,
    Older,
    Newer
  };

  void insert(wchar_t letter);
  void apply(Edit edit);
  /// Empties the line, and returns what it had.
  std::wstring submit();

  const std::wstring& text() const { return text_; }
  std::size_t cursor() const { return cursor_; }

 private:
  /// The next places for the cursor, which never comes between a letter and its accents.
  std::size_t before() const;
  std::size_t after() const;
  void erase(std::size_t from, std::size_t to);
  void recall(std::size_t age);

  std::wstring text_;
  std::size_t cursor_ = 0;
  /// Newest first, after the line that was being written.
  std::deque<std::wstring> history_{1};
  std::size_t age_ = 0;
};

}  // namespace chordd::chat
