#pragma once

#include <map>

#include "server/routing/inspection.hpp"
#include "server/routing/routed_call.hpp"
#include "server/wire/pages.hpp"

namespace fairlane::routing {

// A call that asks the owners of queues how they are.
class Inspector : public RoutedUnary {
 public:
  using RoutedUnary::RoutedUnary;

 protected:
  enum class Detail : std::uint8_t { totals, clients };

  // One call to each broker. They act on `turn` first.
  void inspect(const std::vector<RecordRef>& records, Detail detail, std::uint64_t turn,
               std::function<void(const Inspections&)> then);
  // The same for one queue, which ends the call if any of its partitions refuses.
  void inspect_whole(const RecordRef& record, Detail detail, std::uint64_t turn,
                     std::function<void(const QueueRecord&, const Inspections&)> then);
  Outcome refusal_of(const QueueRecord& record, const Inspections& seen);

  // One more than fits on the page, if there is one.
  std::vector<RecordRef> records_on(const frontend::QueuePage& page, access::Right right);

  // Follows the message of a refusal by a partition.
  std::string postscript_;
  // A partition that has lost its folder does not count as refusing.
  bool accepts_missing_ = false;
};

}  // namespace fairlane::routing
