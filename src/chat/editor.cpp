#include "chat/editor.hpp"

#include <cwchar>
#include <utility>

namespace chordd::chat {
namespace {
constexpr std::size_t max_history = 500;
}

void Editor::insert(wchar_t letter) {
  if (letter != 0 && wcwidth(letter) >= 0) text_.insert(cursor_++, 1, letter);
}

std::size_t Editor::before() const {
  std::size_t place = cursor_;
  while (place > 0 && wcwidth(text_[--place]) == 0) continue;
  return place;
}

std::size_t Editor::after() const {
  std::size_t place = cursor_;
  while (place < text_.size() && ++place < text_.size() && wcwidth(text_[place]) == 0) continue;
  return place;
}

void Editor::erase(std::size_t from, std::size_t to) {
  text_.erase(from, to - from);
  cursor_ = from;
}

void Editor::recall(std::size_t age) {
  if (age >= history_.size()) return;
  if (age_ == 0) history_.front() = text_;
  age_ = age;
  text_ = history_[age];
  cursor_ = text_.size();
}

void Editor::apply(Edit edit) {
  switch (edit) {
    case Edit::Left:
      cursor_ = before();
      return;
    case Edit::Right:
      cursor_ = after();
      return;
    case Edit::Home:
      cursor_ = 0;
      return;
    case Edit::End:
      cursor_ = text_.size();
      return;
    case Edit::Backspace:
      return erase(before(), cursor_);
    case Edit::Delete:
      return erase(cursor_, after());
    case Edit::EraseWord: {
      const std::wstring_view left = std::wstring_view(text_).substr(0, cursor_);
      return erase(left.substr(0, left.find_last_not_of(L' ') + 1).rfind(L' ') + 1, cursor_);
    }
    case Edit::EraseToStart:
      return erase(0, cursor_);
    case Edit::EraseToEnd:
      return erase(cursor_, text_.size());
    case Edit::Older:
      return recall(age_ + 1);
    case Edit::Newer:
      return recall(age_ - 1);
  }
}

std::wstring Editor::submit() {
  if (!text_.empty()) history_.insert(history_.begin() + 1, text_);
  if (history_.size() > max_history) history_.pop_back();
  age_ = cursor_ = 0;
  return std::exchange(text_, {});
}

}  // namespace chordd::chat
