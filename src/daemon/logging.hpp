#pragma once

#include "core/log.hpp"

namespace chordd {

/// Writes to standard error, in colour on a terminal and with priorities to the journal, with every control
/// character escaped.
Log::Sink make_log_sink();

}  // namespace chordd
