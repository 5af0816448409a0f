#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <tuple>

#include "server/runtime/command_sender.hpp"
#include "server/service/catalog/catalog.hpp"
#include "server/service/event_loop.hpp"

namespace fairlane::service {

class Context;
class InternalStream;
class PartitionHost;
class WaitingPulls;

// What the service keeps for one thread of a front end. Only that thread changes it.
struct Worker {
  runtime::Broker& broker;
  Catalog& catalog;
  // False once the broker has begun to shut down.
  const std::atomic<bool>& serving;
  const std::shared_ptr<EventLoop> loop;
  // The loop has to release the commands that it holds before it sleeps.
  runtime::CommandSender sender;

  PartitionHost& local;
  // The other brokers. Null on a single broker.
  PartitionHost* const remote;
  // By the queue's name and generation, the group and the client.
  std::map<std::tuple<std::string, std::uint64_t, std::string, std::string>, std::weak_ptr<WaitingPulls>>
      waiting_pulls;
  // The broker's own calls that are open, and the streams among them by the queue and the client.
  std::set<std::shared_ptr<Context>> internal_calls;
  std::map<std::pair<std::string, std::string>, std::shared_ptr<InternalStream>> internal_streams;
};

}  // namespace fairlane::service
