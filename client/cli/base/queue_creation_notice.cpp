#include "client/cli/base/queue_creation_notice.hpp"

#include <fairlane/admin.hpp>

#include <utility>

#include "client/cli/base/exit.hpp"
#include "common/text.hpp"

namespace fairlane::cli {

QueueCreationNotice::QueueCreationNotice(ConnectionOptions connection, std::string queue)
    : queue_(std::move(queue)) {
  // Any other trouble is for the read itself to wait out or to report.
  connection.give_up_after = {};
  missing_ = Admin(std::move(connection)).get_queue(queue_).status().code() == Code::not_found;
}

void QueueCreationNotice::print_if_created() {
  if (!std::exchange(missing_, false)) return;
  print_notice(
      "queue " + quote(queue_) +
      " did not exist, and was created empty; if the name is a typo, `fairlane queue delete` removes it");
}

}  // namespace fairlane::cli
