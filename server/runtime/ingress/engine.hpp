// The algorithms of queues/ that can carry commands to a shard.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "server/model/queue_config.hpp"

namespace fairlane::runtime {

class Shard;

// Work for a shard. A command lives until the end of the cycle that runs it, and keeps its session alive.
class Command {
 public:
  virtual ~Command() = default;
  virtual void run(Shard& shard) = 0;
};
using CommandPtr = std::unique_ptr<Command>;

template <class Action>
CommandPtr make_command(Action action) {
  struct Call final : Command {
    explicit Call(Action&& moved) : action(std::move(moved)) {}
    void run(Shard& shard) override { action(shard); }
    Action action;
  };
  return std::make_unique<Call>(std::move(action));
}

// One shard's queue of one algorithm. Transport threads push, and the shard pops.
class IngressQueue {
 public:
  class Handle {
   public:
    virtual ~Handle() = default;
    // Takes the command unless the queue is full. A shard never leaves a command waiting, so there is room
    // again after its next cycle.
    virtual bool try_push(CommandPtr& command) = 0;
    // Returns null if the queue is empty.
    virtual CommandPtr pop() = 0;
  };

  virtual ~IngressQueue() = default;
  virtual std::unique_ptr<Handle> attach() = 0;
};

struct Engine {
  std::string_view name;
  // The pushes of all threads are in one order, which is what a fifo queue needs.
  bool linearizable;
  std::unique_ptr<IngressQueue> (*create)(std::size_t handles);
};

inline constexpr std::size_t max_engines = 32;
// The first engine, `lanes`, gives each thread a sub-queue of its own, which is unrelated to a source's lane.
// It carries every command except the publishes to a queue that has another engine.
std::span<const Engine> engines();
inline constexpr std::size_t lanes_engine = 0;

// Returns an empty name for an ordering that has no choice of engine.
std::string_view default_engine(model::Ordering ordering);
// The index in engines(), if the name is known and fits the ordering.
std::optional<std::size_t> find_engine(model::Ordering ordering, std::string_view name);
// The names of the engines that fit the ordering, for an error message.
std::string list_engines(model::Ordering ordering);

}  // namespace fairlane::runtime
