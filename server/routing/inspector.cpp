#include "server/routing/inspector.hpp"

namespace fairlane::routing {

void Inspector::inspect(const std::vector<RecordRef>& records, Detail detail, std::uint64_t turn,
                        std::function<void(const Inspections&)> then) {
  std::map<std::string, cluster::v1::InspectRequest> by_broker;
  for (const RecordRef& record : records) {
    for (std::uint32_t i = 0; i < record->config.partitions; ++i) {
      const cluster::v1::Partition& partition = record->partitions[i];
      (*by_broker[partition.owner()].mutable_partitions())[record->name_of(i)] = partition.epoch();
      turn = std::max(turn, partition.epoch());
    }
  }
  if (by_broker.empty()) return then({});

  struct IntegrityReport {
    Inspections seen;
    std::size_t missing;
    std::function<void(const Inspections&)> then;
  };
  const auto survey =
      std::make_shared<IntegrityReport>(IntegrityReport{{}, by_broker.size(), std::move(then)});
  for (auto& [broker, request] : by_broker) {
    request.set_with_clients(detail == Detail::clients);
    const auto answered = [survey, asked = request](const Answer& answer) {
      cluster::v1::InspectResponse response;
      const auto* refusal = std::get_if<model::Refusal>(&answer);
      if (refusal == nullptr) std::ignore = response.ParseFromString(flatten(std::get<Frame>(answer)));
      for (const auto& [name, epoch] : asked.partitions()) {
        const auto found = response.mutable_partitions()->find(name);
        if (found != response.mutable_partitions()->end()) survey->seen[name] = std::move(found->second);
        if (!survey->seen.contains(name))
          note_refusal(refusal != nullptr ? *refusal : model::moved(name), survey->seen[name]);
      }
      if (--survey->missing == 0) survey->then(survey->seen);
    };
    const Router::Target target{broker, std::nullopt, turn};
    const LegRef leg = exchange(
        [&](Leg::Events events) {
          return open(target, frontend::method_named("Inspect"), std::move(events));
        },
        answered);
    router_.send(*leg, frame_of(request));
  }
}

Outcome Inspector::refusal_of(const QueueRecord& record, const Inspections& seen) {
  for (std::uint32_t i = 0; i < record.config.partitions; ++i) {
    const cluster::v1::Inspection& inspection = seen.at(record.name_of(i));
    if (accepts_missing_ && inspection.missing()) continue;
    if (Outcome refusal = refusal_in(inspection)) return blame(record, i, std::move(*refusal));
  }
  return std::nullopt;
}

void Inspector::inspect_whole(const RecordRef& record, Detail detail, std::uint64_t turn,
                              std::function<void(const QueueRecord&, const Inspections&)> then) {
  const RecordRef current = latest(*record);
  if (!current) return finish(model::unknown_queue(record->config.name));
  inspect({current}, detail, turn, [=, this, then = std::move(then)](const Inspections& seen) {
    Outcome refusal = refusal_of(*current, seen);
    if (!refusal) return then(*current, seen);
    if (outwaits(*refusal, [=, this] { inspect_whole(current, detail, turn, then); })) return;
    refusal->message += postscript_;
    finish(std::move(refusal));
  });
}

std::vector<RecordRef> Inspector::records_on(const frontend::QueuePage& page, access::Right right) {
  const auto visible = allowed(right);
  const auto& queues = router_.map()->queues;
  std::vector<RecordRef> records;
  for (auto next = queues.upper_bound(page.after); next != queues.end() && records.size() <= page.size;
       ++next) {
    if (!next->second->deleting && visible(next->first)) records.push_back(next->second);
  }
  return records;
}

}  // namespace fairlane::routing
