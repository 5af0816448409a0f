// `fairlane cluster`
#include <fmt/core.h>

#include <algorithm>
#include <cstdio>
#include <thread>

#include "client/cli/flags/flags.hpp"
#include "client/cli/format/json.hpp"
#include "client/cli/format/table.hpp"
#include "client/src/unary/unary_client.hpp"
#include "fairlane/v1/broker.pb.h"

namespace fairlane::cli {
namespace {

using namespace std::chrono_literals;

constexpr auto cluster_poll = 50ms;
// A broker takes this long to tell that it cannot reach etcd or another broker.
constexpr auto cluster_answer_time = 10s;

struct ClusterOptions {
  std::string queue;
  std::optional<std::uint32_t> partition;
  std::string broker;
  bool wait = true;
  // The options of `drain` and `forget`.
  bool cancel = false;
  bool abandon = false;
};

class ClusterCalls {
 public:
  explicit ClusterCalls(const Globals& globals) : rpc_(globals.connection, "Cluster") {}

  Status call(const char* method, const google::protobuf::MessageLite& request,
              google::protobuf::MessageLite& response) {
    return rpc_.call({method, detail::UnaryClient::Retry::safe, cluster_answer_time}, request, response);
  }

  // Fetches every page of the cluster's state.
  Status fetch(const std::string& queue, v1::GetClusterResponse& cluster) {
    v1::GetClusterRequest request;
    request.set_queue(queue);
    request.set_page_size(largest_page);
    if (Status status = call("GetCluster", request, cluster); !status.ok()) return status;
    for (v1::GetClusterResponse page = cluster; !page.next_page_token().empty();) {
      request.set_page_token(page.next_page_token());
      if (Status status = call("GetCluster", request, page); !status.ok()) return status;
      cluster.mutable_placements()->MergeFrom(page.placements());
    }
    return {};
  }

  // Polls the cluster until `done` returns true. The brokers continue by themselves if this is interrupted.
  Status await(const std::string& queue, const std::function<bool(const v1::GetClusterResponse&)>& done) {
    for (std::set<std::string> told;; std::this_thread::sleep_for(cluster_poll)) {
      v1::GetClusterResponse cluster;
      if (Status status = fetch(queue, cluster); !status.ok()) return status;
      if (done(cluster)) return {};
      const auto warn = [&](const std::string& trouble) {
        if (told.insert(trouble).second) fail(Exit::ok, trouble + "; still waiting");
      };
      if (!cluster.etcd_fault().empty()) warn(cluster.etcd_fault());
      for (const v1::Placement& placement : cluster.placements()) {
        if (!placement.trouble().empty())
          warn(fmt::format("queue {}: {}", quote(placement.queue()), placement.trouble()));
      }
      for (const v1::BrokerInfo& broker : cluster.brokers()) {
        if (!broker.up()) warn(fmt::format("broker {} is down", quote(broker.name())));
      }
    }
  }

 private:
  detail::UnaryClient rpc_;
};

std::string_view state_of(const v1::BrokerInfo& broker) {
  return !broker.up()               ? "down"
         : !broker.draining()       ? "up"
         : broker.partitions() == 0 ? "drained"
                                    : "draining";
}

bool is_moving(const v1::Placement& placement) {
  return !placement.moving_to().empty() || !placement.moved_from().empty();
}

JsonObject broker_json(const v1::BrokerInfo& broker) {
  return JsonObject()
      .text("name", broker.name())
      .text("address", broker.address())
      .text("state", state_of(broker))
      .number("partitions", broker.partitions());
}

JsonObject placement_json(const v1::Placement& placement) {
  return JsonObject()
      .text("queue", placement.queue())
      .number("partition", placement.partition())
      .text("broker", placement.broker())
      .number("epoch", placement.epoch())
      .text("moving_to", placement.moving_to())
      .text("moved_from", placement.moved_from())
      .text("trouble", placement.trouble());
}

template <typename Placements>
std::string placement_table(const Placements& placements) {
  std::vector<Row> rows{{"QUEUE", "PARTITION", "BROKER", "EPOCH", "MOVE"}};
  for (const v1::Placement& placement : placements) {
    std::string move = !placement.moving_to().empty()    ? "to " + placement.moving_to()
                       : !placement.moved_from().empty() ? "from " + placement.moved_from()
                                                         : "";
    if (!placement.trouble().empty()) move += ": " + placement.trouble();
    rows.push_back({placement.queue(), std::to_string(placement.partition()), placement.broker(),
                    std::to_string(placement.epoch()), move});
  }
  return table(rows);
}

Exit show_cluster(const Globals& globals, const ClusterOptions& options) {
  v1::GetClusterResponse cluster;
  if (const Status status = ClusterCalls(globals).fetch(options.queue, cluster); !status.ok())
    return report(status);
  if (globals.json) {
    return print(JsonObject()
                     .text("broker", cluster.broker())
                     .text("etcd_fault", cluster.etcd_fault())
                     .raw("brokers", json_array(cluster.brokers(), broker_json))
                     .raw("placements", json_array(cluster.placements(), placement_json))
                     .str() +
                 '\n');
  }
  std::vector<Row> brokers{{"BROKER", "ADDRESS", "STATE", "PARTITIONS"}};
  for (const v1::BrokerInfo& broker : cluster.brokers())
    brokers.push_back({broker.name(), broker.address(), std::string(state_of(broker)),
                       std::to_string(broker.partitions())});
  std::string text = table(brokers) + '\n' + placement_table(cluster.placements());
  if (!cluster.etcd_fault().empty())
    text += fmt::format("\nThis is what {} last knew. It cannot use {}\n", printable(cluster.broker()),
                        printable(cluster.etcd_fault()));
  return print(text);
}

Exit move_queue(const Globals& globals, const ClusterOptions& options) {
  ClusterCalls calls(globals);
  v1::MoveQueueRequest request;
  request.set_queue(options.queue);
  request.set_broker(options.broker);
  if (options.partition) request.set_partition(*options.partition);
  v1::MoveQueueResponse begun;
  Status status = calls.call("MoveQueue", request, begun);
  std::vector<v1::Placement> placements(begun.placements().begin(), begun.placements().end());
  if (status.ok() && options.wait) {
    status = calls.await(options.queue, [&](const v1::GetClusterResponse& cluster) {
      for (v1::Placement& placement : placements) {
        if (std::cmp_less(placement.partition(), cluster.placements_size()))
          placement = cluster.placements(static_cast<int>(placement.partition()));
      }
      return std::ranges::none_of(placements, is_moving);
    });
  }
  if (!status.ok()) return report(status);
  for (int i = 0; options.wait && i < begun.placements_size(); ++i) {
    const std::string& target = begun.placements(i).moving_to();
    if (!target.empty() && placements[i].broker() != target)
      return fail(Exit::failed, fmt::format("the move was called off or changed: the queue is on broker {}",
                                            quote(placements[i].broker())));
  }
  return print(globals.json ? json_array(placements, placement_json) + '\n' : placement_table(placements));
}

Exit tell_of_broker(const Globals& globals, const std::string& broker, std::string_view state) {
  return print(globals.json ? JsonObject().text("broker", broker).text("state", state).str() + '\n'
                            : fmt::format("{} is {}\n", printable(broker), state));
}

Exit drain_broker(const Globals& globals, const ClusterOptions& options) {
  ClusterCalls calls(globals);
  v1::DrainBrokerRequest request;
  request.set_broker(options.broker);
  request.set_cancel(options.cancel);
  v1::DrainBrokerResponse response;
  if (const Status status = calls.call("DrainBroker", request, response); !status.ok()) return report(status);
  if (options.cancel || !options.wait)
    return tell_of_broker(globals, options.broker, options.cancel ? "in service" : "draining");
  bool called_off = false;
  const Status status = calls.await("", [&](const v1::GetClusterResponse& cluster) {
    const auto found = std::ranges::find(cluster.brokers(), options.broker, &v1::BrokerInfo::name);
    called_off = found == cluster.brokers().end() || !found->draining();
    return called_off || found->partitions() == 0;
  });
  if (!status.ok()) return report(status);
  return called_off ? fail(Exit::failed, "the drain was called off")
                    : tell_of_broker(globals, options.broker, "drained");
}

Exit forget_broker(const Globals& globals, const ClusterOptions& options) {
  v1::ForgetBrokerRequest request;
  request.set_broker(options.broker);
  request.set_abandon_messages(options.abandon);
  v1::ForgetBrokerResponse response;
  const Status status = ClusterCalls(globals).call("ForgetBroker", request, response);
  return status.ok() ? tell_of_broker(globals, options.broker, "forgotten") : report(status);
}

std::string read_text_name(const std::string& text) {
  if (!is_utf8(text)) throw BadValue{quote(text) + " is not valid UTF-8"};
  return read_name(text);
}

}  // namespace

std::vector<Command> cluster_commands() {
  using Text = const std::string&;
  // Only one of the commands is ever run.
  const auto owner = std::make_shared<ClusterOptions>();
  ClusterOptions& options = *owner;
  const auto with = [owner](Exit (*run)(const Globals&, const ClusterOptions&)) {
    return [owner, run](const Globals& globals) { return run(globals, *owner); };
  };
  const auto read_queue = [&](Text text) { options.queue = read_text_name(text); };
  const auto read_broker = [&](Text text) { options.broker = read_text_name(text); };
  const Flag broker{"BROKER", "", "The broker's name", read_broker, true};
  const Flag no_wait{"--no-wait", "", "Only start it; the brokers finish it by themselves",
                     [&](Text) { options.wait = false; }};
  return {
      {"status",
       "Show the brokers, and where each queue is",
       {{"--queue", "QUEUE", "Only this queue", read_queue}},
       with(show_cluster)},
      {"move",
       "Move a queue with its backlog to another broker",
       {{"QUEUE", "", "The queue's name", read_queue, true},
        {"--to", "BROKER", "Default the least loaded; naming the owner calls a move off", read_broker},
        {"--partition", "N", "Only this one, counted from 0; default all",
         [&](Text text) { options.partition = read_number<std::uint32_t>(text, 0, UINT32_MAX); }},
        no_wait},
       with(move_queue)},
      {"drain",
       "Move all queues off a broker, and give it no more",
       {broker, {"--cancel", "", "Let it get queues again", [&](Text) { options.cancel = true; }}, no_wait},
       with(drain_broker)},
      {"forget",
       "Take a broker that is down out of the cluster",
       {broker,
        {"--abandon-messages", "", "Let its durable queues start again elsewhere, empty",
         [&](Text) { options.abandon = true; }}},
       with(forget_broker)}};
}

}  // namespace fairlane::cli
