#pragma once

namespace fairlane {

// Tells systemd that the broker serves, if NOTIFY_SOCKET asks for that.
void send_ready_notice();

}  // namespace fairlane
