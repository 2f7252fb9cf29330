#pragma once

#include <string>
#include <string_view>

namespace chord {

/// Text from a peer made safe for a terminal or a log: control characters and bytes that are not UTF-8
/// become \xNN.
std::string printable(std::string_view text);

}  // namespace chord
