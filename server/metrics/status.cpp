// The data of the status page; page/model.js reads it. It is written directly, as a tree of 10,000 queues
// would take longer to build than the page's interval.
#include <iterator>

#include <absl/strings/str_replace.h>
#include <fmt/core.h>

#include "server/metrics/snapshot.hpp"

namespace fairlane::metrics {
namespace {

// The names of queues, groups and clients are printable ASCII.
std::string json_name(const std::string& name) {
  return '"' + absl::StrReplaceAll(name, {{"\\", "\\\\"}, {"\"", "\\\""}}) + '"';
}

void separate(std::string& out) {
  if (out.back() != '[') out += ',';
}

void append_group(std::string& out, const std::string& queue, const model::GroupStats& group) {
  separate(out);
  fmt::format_to(std::back_inserter(out),
                 R"({{"queue":{},"group":{},"consumers":{},"halted":{},"fairness":{:.3f},"clients":[)",
                 json_name(queue), json_name(group.name), group.consumers, group.halted_sources,
                 group.fairness_index);
  for (const model::ClientStats& client : group.clients) {
    const model::GroupCounters& counters = client.counters;
    if (!counters.received) continue;
    separate(out);
    fmt::format_to(std::back_inserter(out), "[{},{},{},{},{:.6f},{},{},{:.3f},{:.4f},{:.4f},{}]",
                   json_name(client.label), client.published,
                   counters.finished[static_cast<std::size_t>(model::Disposition::acked)],
                   counters.wait.count(), counters.wait.sum_seconds, client.backlog, client.in_flight,
                   std::chrono::duration<double>(client.oldest_wait).count(), client.share, client.entitled,
                   client.paused_publishers);
  }
  out += "]}";
}

}  // namespace

std::string render_status(const Snapshot& snapshot) {
  std::string out = fmt::format(
      R"({{"version":"{}","uptime":{:.3f},"connections":{},"memory":{},"freeDisk":{},"damaged":[)",
      FAIRLANE_VERSION, std::chrono::duration<double>(snapshot.uptime).count(), snapshot.connections,
      snapshot.process.resident_bytes, snapshot.free_disk);
  for (const QueueLocation& queue : snapshot.locations) {
    if (!queue.damaged) continue;
    separate(out);
    out += json_name(queue.name);
  }
  out += R"(],"groups":[)";
  for (const model::QueueStats& queue : snapshot.queues) {
    for (const model::GroupStats& group : queue.groups) append_group(out, queue.name, group);
  }
  return out += "]}\n";
}

}  // namespace fairlane::metrics
