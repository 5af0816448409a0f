#include "client/cli/top/traffic.hpp"

#include <algorithm>
#include <map>
#include <tuple>

#include "client/src/unary/unary_client.hpp"
#include "common/text.hpp"
#include "fairlane/v1/broker.pb.h"

namespace fairlane::cli {
namespace {

struct StatsSnapshot {
  std::chrono::steady_clock::time_point time = std::chrono::steady_clock::now();
  // By queue, group and client.
  std::map<std::tuple<std::string, std::string, std::string>, v1::ClientStats> clients;
};

ClientTraffic compare(const v1::ClientStats& now, const v1::ClientStats& earlier, double seconds) {
  const bool restarted = now.published_messages() < earlier.published_messages() ||
                         now.acked_messages() < earlier.acked_messages() ||
                         now.waited_messages() < earlier.waited_messages();
  const v1::ClientStats& before = restarted ? v1::ClientStats::default_instance() : earlier;
  const TrafficStats flow{
      .published = static_cast<double>(now.published_messages() - before.published_messages()) / seconds,
      .acked = static_cast<double>(now.acked_messages() - before.acked_messages()) / seconds,
      .backlog = now.backlog_messages(),
      .in_flight = now.in_flight_messages(),
      .oldest_seconds = static_cast<double>(now.oldest_wait().seconds()) + now.oldest_wait().nanos() / 1e9,
      .waited = static_cast<double>(now.waited_messages() - before.waited_messages()),
      .waited_seconds = std::max(0.0, now.waited_seconds() - before.waited_seconds())};
  return {now.name(), flow, now.share(), now.entitled_share(), now.paused_publishers()};
}

void add_to(TrafficStats& sum, const TrafficStats& part) {
  sum.published += part.published;
  sum.acked += part.acked;
  sum.backlog += part.backlog;
  sum.in_flight += part.in_flight;
  sum.oldest_seconds = std::max(sum.oldest_seconds, part.oldest_seconds);
  sum.waited += part.waited;
  sum.waited_seconds += part.waited_seconds;
}

GroupTraffic compare(const v1::GroupStats& stats, const std::optional<StatsSnapshot>& last,
                     StatsSnapshot& snapshot) {
  GroupTraffic group{stats.queue(),     stats.group(),          {},
                     stats.consumers(), stats.halted_sources(), stats.fairness_index()};
  for (const v1::ClientStats& client : stats.clients()) {
    const std::tuple key(stats.queue(), stats.group(), client.name());
    snapshot.clients[key] = client;
    if (last) {
      const auto before = last->clients.find(key);
      group.clients.push_back(compare(
          client, before == last->clients.end() ? v1::ClientStats::default_instance() : before->second,
          std::chrono::duration<double>(snapshot.time - last->time).count()));
    } else {
      group.clients.push_back(compare(client, client, 1));
    }
    add_to(group.flow, group.clients.back().flow);
  }
  return group;
}

}  // namespace

struct TrafficMeter::State {
  detail::UnaryClient rpc;
  std::string queue;
  std::optional<StatsSnapshot> last;
};

TrafficMeter::TrafficMeter(const ConnectionOptions& connection, std::string queue)
    : state_(new State{{connection, "Admin"}, std::move(queue)}) {}

TrafficMeter::~TrafficMeter() = default;

Result<Traffic> TrafficMeter::measure() {
  if (!is_utf8(state_->queue))
    return Status(Code::invalid_argument, "the queue name " + quote(state_->queue) + " is not valid UTF-8");
  const std::optional<StatsSnapshot> last = std::exchange(state_->last, std::nullopt);
  StatsSnapshot snapshot;
  Traffic traffic;
  v1::GetStatsRequest request;
  request.set_queue(state_->queue);
  request.set_page_size(largest_page);
  do {
    v1::GetStatsResponse page;
    if (Status failure = state_->rpc.call({"GetStats"}, request, page); !failure.ok()) return failure;
    // Connecting may have taken long.
    if (request.page_token().empty()) snapshot.time = std::chrono::steady_clock::now();
    for (const v1::GroupStats& group : page.groups()) traffic.push_back(compare(group, last, snapshot));
    request.set_page_token(page.next_page_token());
  } while (!request.page_token().empty());
  state_->last = std::move(snapshot);
  return traffic;
}

}  // namespace fairlane::cli
