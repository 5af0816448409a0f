#include "server/cluster/remote/reports.hpp"

#include "server/model/partition_names.hpp"
#include "server/wire/queue_messages.hpp"

namespace fairlane::cluster {

v1::InspectRequest encode_inspection(const std::vector<service::PartitionAddress>& partitions,
                                     model::Detail detail) {
  v1::InspectRequest request;
  for (const service::PartitionAddress& partition : partitions)
    (*request.mutable_partitions())[partition.name] = partition.epoch;
  request.set_with_clients(detail == model::Detail::clients);
  return request;
}

std::vector<service::PartitionAddress> decode_inspection(const v1::InspectRequest& request) {
  std::vector<service::PartitionAddress> partitions;
  for (const auto& [name, epoch] : request.partitions()) partitions.push_back({.name = name, .epoch = epoch});
  return partitions;
}

v1::InspectResponse encode_reports(const std::vector<service::PartitionAddress>& partitions,
                                   model::Detail detail, std::vector<model::PartitionReport> reports) {
  v1::InspectResponse response;
  for (std::size_t i = 0; i < reports.size(); ++i) {
    const std::string& name = partitions[i].name;
    model::PartitionReport& report = reports[i];
    v1::Inspection& out = (*response.mutable_partitions())[name];
    if (!report.stats.ok()) {
      out.set_reason(std::string(name_of(report.stats.refusal().reason)));
      out.set_message(report.stats.refusal().message);
      out.set_missing(report.missing);
    } else if (detail == model::Detail::totals) {
      // A broker of the first release takes the queue's config from its first partition.
      wire::encode({name, model::number_of(name) == 0 ? report.config : nullptr, std::move(*report.stats)},
                   *out.mutable_queue());
    } else {
      for (const model::GroupStats& group : report.stats->groups) {
        v1::Service& service = *out.add_groups();
        wire::encode(name, group, *service.mutable_stats());
        service.set_served(group.served);
      }
    }
  }
  return response;
}

std::vector<model::PartitionReport> decode_reports(const std::vector<service::PartitionAddress>& partitions,
                                                   const v1::InspectResponse& response) {
  std::vector<model::PartitionReport> reports;
  for (const service::PartitionAddress& partition : partitions) {
    const auto found = response.partitions().find(partition.name);
    if (found == response.partitions().end()) {
      reports.push_back({model::moved(partition.name)});
    } else if (const v1::Inspection& seen = found->second; !seen.reason().empty()) {
      reports.push_back(
          {model::Refusal{model::reason_named(seen.reason()).value_or(model::Reason::owner_unavailable),
                          seen.message()},
           seen.missing()});
    } else {
      model::QueueStats stats = wire::decode(seen.queue());
      for (const v1::Service& service : seen.groups())
        stats.groups.emplace_back(wire::decode(service.stats())).served = service.served();
      reports.push_back({std::move(stats)});
    }
  }
  return reports;
}

}  // namespace fairlane::cluster
