#pragma once

#include <deque>
#include <memory>

#include "server/service/publish/publish_stream.hpp"

namespace fairlane::service {

// A call that the broker makes for itself. The service closes those that are left when it stops.
ContextRef open_internal_call(Worker& worker, const Caller& caller);
void close_internal_call(const ContextRef& context);

// The dead letters of one client on their way to one queue. They share a stream, which keeps their order
// wherever the queue is. It belongs to a worker's loop, and lives for as long as it has letters.
class InternalStream : public std::enable_shared_from_this<InternalStream> {
 public:
  // `done` runs on the loop.
  static void send(Worker& worker, const Caller& caller, PublishRequestRef request, Finished done);
  InternalStream(Worker& worker, Caller caller, std::string queue)
      : worker_(worker), caller_(std::move(caller)), queue_(std::move(queue)) {}

 private:
  struct Letter {
    PublishRequestRef request;
    Finished done;
  };

  void advance();
  void answer_first(const Outcome& outcome);
  void close_stream();

  Worker& worker_;
  const Caller caller_;
  const std::string queue_;
  // Those that are not answered yet.
  std::deque<Letter> letters_;
  // Null between streams.
  ContextRef context_;
  std::shared_ptr<PublishStream> stream_;
  // The requests of this stream.
  std::uint64_t sent_ = 0;
  std::uint64_t answered_ = 0;
};

}  // namespace fairlane::service
