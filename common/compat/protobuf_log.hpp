#pragma once

namespace fairlane::compat {

// Stops Protobuf's log, which has a line for each string that is not UTF-8, for the whole process. So it is
// for programs, not for libraries. It returns true, so that it can initialise a static variable.
bool silence_protobuf_log() noexcept;

}  // namespace fairlane::compat
