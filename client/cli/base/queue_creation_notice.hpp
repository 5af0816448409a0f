#pragma once

#include <fairlane/connection.hpp>

#include <string>

namespace fairlane::cli {

// Reading from a queue creates it, so that a worker may start before its publishers. This tells the user when
// that has happened, as the name may be a typo. Make it before the first read.
class QueueCreationNotice {
 public:
  QueueCreationNotice(ConnectionOptions connection, std::string queue);

  // Call this after the broker has accepted the read. It prints the notice at most once.
  void print_if_created();

 private:
  const std::string queue_;
  bool missing_;
};

}  // namespace fairlane::cli
