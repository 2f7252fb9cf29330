#include <gtest/gtest.h>

#include <clocale>

#include "chat/editor.hpp"
#include "chat/wide_text.hpp"

namespace chordd::chat {
namespace {

using Edit = Editor::Edit;
using Rows = std::vector<std::wstring_view>;

class ChatText : public testing::Test {
 protected:
  ChatText() { std::setlocale(LC_CTYPE, "C.UTF-8"); }
  ~ChatText() override { std::setlocale(LC_CTYPE, "C"); }

  void type(std::wstring_view text) {
    for (const wchar_t letter : text) editor.insert(letter);
  }

  Editor editor;
};

TEST_F(ChatText, WrapsByColumnsAndAtSpaces) {
  EXPECT_EQ(wrap(L"日本語です", 5, 0), (Rows{L"日本", L"語で", L"す"}));
  EXPECT_EQ(wrap(L"one two three", 10, 2), (Rows{L"one two ", L"three"}));
  EXPECT_EQ(wrap(L"日本", 0, 0), (Rows{L"日", L"本"}));
}

TEST_F(ChatText, NothingThatSteersATerminalSurvives) {
  EXPECT_EQ(narrow(widen("é\x1b\xff\xc2\x9b")), "é\ufffd\ufffd\ufffd");
  EXPECT_EQ(widen(narrow(std::wstring(1, 0x202e))), L"\ufffd");
  type(L"a\x1b");
  EXPECT_EQ(editor.text(), L"a");
}

TEST_F(ChatText, TheEditorKeepsALetterWithItsAccent) {
  type(L"one two e\u0301!");
  editor.apply(Edit::Left);
  editor.apply(Edit::Backspace);
  EXPECT_EQ(editor.text(), L"one two !");
  editor.apply(Edit::EraseWord);
  EXPECT_EQ(editor.text(), L"one !");
}

TEST_F(ChatText, TheHistoryKeepsTheLineBeingWritten) {
  type(L"first");
  editor.submit();
  type(L"draft");
  for (int i = 0; i < 3; ++i) editor.apply(Edit::Older);
  EXPECT_EQ(editor.text(), L"first");
  for (int i = 0; i < 3; ++i) editor.apply(Edit::Newer);
  EXPECT_EQ(editor.text(), L"draft");
}

}  // namespace
}  // namespace chordd::chat
