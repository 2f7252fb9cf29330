#pragma once

#include <string>
#include <string_view>

namespace chordd::view {

/// For the drawings, and the page round them.
inline constexpr std::string_view page_style = R"(
:root { color-scheme: light dark; --ink: #1c2430; --soft: #5b6675; --rule: #dde2e8; --page: #fff;
        --main: #1f6feb; --second: #c76b00; }
@media (prefers-color-scheme: dark) {
  :root { --ink: #e3e8ee; --soft: #9aa5b3; --rule: #333c48; --page: #12161c; --main: #58a6ff; --second: #f0a23c; } }
body { font: 15px/1.45 system-ui, sans-serif; color: var(--ink); background: var(--page);
       max-width: 1320px; margin: 0 auto; padding: 16px 24px; }
h1 { margin-bottom: 0; } p { color: var(--soft); } code { overflow-wrap: anywhere; }
section { display: grid; gap: 24px; grid-template-columns: repeat(auto-fit, minmax(min(360px, 100%), 1fr));
          align-items: start; margin: 24px 0; }
table { border-collapse: collapse; width: 100%; }
th, td { text-align: left; vertical-align: top; padding: 6px 12px 6px 0; border-bottom: 1px solid var(--rule); }
figure { margin: 0; } figcaption, th { font-weight: 600; } svg { width: 100%; max-height: 520px; }
svg text { font-size: 11px; fill: var(--soft); }
.grid, .ring, .uplink { stroke: var(--rule); fill: none; } .ring { stroke-width: 3; }
.line { stroke: var(--main); stroke-width: 1.8; fill: none; stroke-linejoin: round; }
.finger { stroke: var(--main); opacity: .22; fill: none; }
.own { stroke: var(--ink); stroke-width: 3; } .path { stroke: var(--second); stroke-width: 3; fill: none; }
svg text.name { font-size: 15px; fill: var(--ink); stroke: var(--page); stroke-width: 3; paint-order: stroke; }
.bar, .super { fill: var(--main); } .edge { fill: var(--second); }
)";

/// Safe between tags and inside quoted attributes, in HTML and SVG.
inline std::string html_text(std::string_view text) {
  std::string out;
  for (const char letter : text) {
    const bool special = std::string_view("&<>\"'").find(letter) != std::string_view::npos;
    out += special ? "&#" + std::to_string(letter) + ";" : std::string(1, letter);
  }
  return out;
}

}  // namespace chordd::view
