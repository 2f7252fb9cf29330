#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <cwctype>
#include <ranges>

#include "chat/editor.hpp"
#include "chat/front.hpp"
#include "chat/wide_text.hpp"

// Its macros have names like those of the standard library's functions.
#define NCURSES_NOMACROS
#include <curses.h>

namespace chordd::chat {
namespace {

using Edit = Editor::Edit;

constexpr std::size_t max_scrollback = 2'000;
constexpr int list_width = 18;
constexpr int narrowest_with_list = 56;
/// Of the time that leads each line.
constexpr int clock_width = 9;

constexpr int paste_begins = KEY_MAX + 1000;
constexpr int paste_ends = paste_begins + 1;

/// So that a pasted line break neither sends a line nor runs a command.
void mark_pastes(bool on) {
  std::fputs(on ? "\033[?2004h" : "\033[?2004l", stdout);
  std::fflush(stdout);
}

constexpr wint_t control(char letter) {
  return static_cast<wint_t>(letter) & 0x1fU;
}

attr_t colour(short number) {
  return static_cast<attr_t>(COLOR_PAIR(number));
}

void put(int row, int column, std::wstring_view text, int columns, attr_t look) {
  const std::wstring shown(clip(text, columns));
  attrset(static_cast<int>(look));
  mvaddwstr(row, column, shown.c_str());
}

class FullScreen final : public Front {
 public:
  FullScreen(Room& room, SCREEN* screen) : room_(room), screen_(screen) {
    cbreak();
    noecho();
    nodelay(stdscr, true);
    keypad(stdscr, true);
    set_escdelay(50);
    define_key("\033[200~", paste_begins);
    define_key("\033[201~", paste_ends);
    mark_pastes(true);
    if (!has_colors() || start_color() != OK || use_default_colors() != OK) return;
    for (short number = COLOR_RED; number <= COLOR_CYAN; ++number) init_pair(number, number, -1);
  }

  ~FullScreen() override {
    mark_pastes(false);
    endwin();
    delscreen(screen_);
  }

  bool read() override {
    wint_t key = 0;
    for (int kind = get_wch(&key); kind != ERR; kind = get_wch(&key)) {
      if (kind == KEY_CODE_YES) {
        on_special_key(key);
      } else if (pasting_) {
        editor_.insert(std::iswspace(key) != 0 ? L' ' : static_cast<wchar_t>(key));
      } else if (key == control('D') && editor_.text().empty()) {
        return false;
      } else {
        on_letter(key);
      }
    }
    return true;
  }

  void resize() override {
    winsize size{};
    if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0) resizeterm(size.ws_row, size.ws_col);
    clearok(curscr, true);
  }

  void draw() override {
    for (const Line& line : room_.take_lines()) {
      const std::wstring heading = widen(line.heading());
      lines_.push_back({heading + widen(line.text), heading.size(), line.kind});
      if (scrolled_ > 0) scrolled_ += static_cast<int>(rows_of(lines_.back()).size());
      if (lines_.size() > max_scrollback) lines_.pop_front();
    }
    const Room::State state = room_.state();
    erase();
    draw_lines();
    if (COLS >= narrowest_with_list) draw_online(state);
    draw_bar(state);
    draw_input();
    refresh();
  }

 private:
  struct Shown {
    std::wstring text;
    std::size_t heading = 0;
    Line::Kind kind = Line::Kind::Notice;
  };

  static int height() { return std::max(LINES - 2, 0); }
  static int width() { return COLS >= narrowest_with_list ? COLS - list_width - 2 : COLS; }
  static int indent() { return width() >= 4 * clock_width ? clock_width : 0; }
  static std::vector<std::wstring_view> rows_of(const Shown& line) {
    return wrap(line.text, width(), indent());
  }

  void on_special_key(wint_t key) {
    static const std::map<wint_t, Edit> edits{
        {KEY_LEFT, Edit::Left}, {KEY_RIGHT, Edit::Right},         {KEY_HOME, Edit::Home},
        {KEY_END, Edit::End},   {KEY_BACKSPACE, Edit::Backspace}, {KEY_DC, Edit::Delete},
        {KEY_UP, Edit::Older},  {KEY_DOWN, Edit::Newer}};
    const int page = std::max(height() - 1, 1);
    if (edits.contains(key)) editor_.apply(edits.at(key));
    if (key == KEY_PPAGE) scrolled_ += page;
    if (key == KEY_NPAGE) scrolled_ = std::max(scrolled_ - page, 0);
    if (key == paste_begins || key == paste_ends) pasting_ = key == paste_begins;
    if (key == KEY_ENTER) on_letter('\n');
  }

  void on_letter(wint_t key) {
    static const std::map<wint_t, Edit> edits{
        {control('B'), Edit::Left},       {control('F'), Edit::Right},     {control('A'), Edit::Home},
        {control('E'), Edit::End},        {control('H'), Edit::Backspace}, {0x7f, Edit::Backspace},
        {control('D'), Edit::Delete},     {control('W'), Edit::EraseWord}, {control('U'), Edit::EraseToStart},
        {control('K'), Edit::EraseToEnd}, {control('P'), Edit::Older},     {control('N'), Edit::Newer}};
    if (edits.contains(key)) return editor_.apply(edits.at(key));
    if (key == control('L')) return resize();
    if (key != '\n' && key != '\r') return editor_.insert(key == '\t' ? L' ' : static_cast<wchar_t>(key));
    scrolled_ = 0;
    room_.enter(narrow(editor_.submit()));
  }

  void draw_lines() {
    // From the last row upwards.
    std::vector<std::pair<const Shown*, std::wstring_view>> rows;
    for (auto line = lines_.rbegin(); line != lines_.rend() && std::ssize(rows) < scrolled_ + height();
         ++line) {
      const auto parts = rows_of(*line);
      for (const std::wstring_view part : std::views::reverse(parts)) rows.emplace_back(&*line, part);
    }
    const int count = static_cast<int>(rows.size());
    scrolled_ = std::min(scrolled_, std::max(count - height(), 0));
    for (int i = scrolled_; i < std::min(count, scrolled_ + height()); ++i) {
      const auto& [line, part] = rows[static_cast<std::size_t>(i)];
      const int row = height() - 1 - (i - scrolled_);
      const bool first = part.data() == line->text.data();
      const attr_t look = line->kind == Line::Kind::Private   ? colour(COLOR_MAGENTA)
                          : line->kind == Line::Kind::Problem ? colour(COLOR_RED)
                          : line->kind == Line::Kind::Notice  ? colour(COLOR_CYAN)
                                                              : A_NORMAL;
      put(row, first ? 0 : indent(), part, width(), look);
      if (!first) continue;
      put(row, 0, part.substr(0, line->heading), width(), look | A_BOLD);
      put(row, 0, part, std::min(clock_width, width()), A_DIM);
    }
  }

  static void draw_online(const Room::State& state) {
    const int count = static_cast<int>(state.online.size());
    for (int row = 0; row < height(); ++row) {
      put(row, width(), L"│", 1, A_DIM);
      const bool overflows = row == height() - 1 && count > row;
      const std::string text = row == 0      ? std::to_string(count) + " online"
                               : overflows   ? "… /who lists all"
                               : row > count ? ""
                                             : state.online[static_cast<std::size_t>(row - 1)];
      put(row, width() + 2, widen(text), list_width, row == 0 ? A_BOLD : A_NORMAL);
    }
  }

  void draw_bar(const Room::State& state) const {
    const std::string text =
        (scrolled_ > 0 ? " [more below]" : "") + (" " + state.name) + " | " + state.connection +
        (COLS < narrowest_with_list ? " | " + std::to_string(state.online.size()) + " online" : "");
    put(height(), 0, widen(text) + std::wstring(static_cast<std::size_t>(COLS), L' '), COLS,
        A_REVERSE | (state.connected ? A_NORMAL : colour(COLOR_RED)));
  }

  void draw_input() const {
    const std::wstring_view text = editor_.text();
    const int room = std::max(COLS - 3, 1);
    std::size_t first = editor_.cursor();
    int columns = 0;
    while (first > 0 && columns + width_of(text.substr(first - 1, 1)) <= room)
      columns += width_of(text.substr(--first, 1));
    put(LINES - 1, 0, first > 0 ? L"… " : L"> ", COLS, A_BOLD);
    put(LINES - 1, 2, text.substr(first), room, A_NORMAL);
    move(LINES - 1, 2 + columns);
  }

  Room& room_;
  SCREEN* screen_;
  Editor editor_;
  std::deque<Shown> lines_;
  /// Rows hidden below the window.
  int scrolled_ = 0;
  bool pasting_ = false;
};

}  // namespace

std::unique_ptr<Front> make_full_screen(Room& room) {
  const char* terminal = std::getenv("TERM");
  if (isatty(STDIN_FILENO) != 1 || isatty(STDOUT_FILENO) != 1 || terminal == nullptr ||
      terminal == std::string("dumb"))
    return nullptr;
  SCREEN* screen = newterm(nullptr, stdout, stdin);
  return screen != nullptr ? std::make_unique<FullScreen>(room, screen) : nullptr;
}

}  // namespace chordd::chat
