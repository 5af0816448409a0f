#pragma once

#include <optional>

#include "server/model/refusal.hpp"
#include "server/wire/consume_responses.hpp"

namespace fairlane::frontend {

using namespace model;

// The wire under one call. It keeps gRPC in one file, and lets tests drive calls without it.
//
// Any thread may start an operation; its completion comes to the Call on the call's own transport thread.
// One read and one of the writing operations may be under way at a time.
class Stream {
 public:
  virtual ~Stream() = default;

  // Completes with Call::on_request or Call::on_end_of_requests.
  virtual void read() = 0;

  // These complete with Call::on_written.
  virtual void write_headers(const wire::Metadata& headers) = 0;
  virtual void write(Frame response) = 0;

  // Ends the call, with OK if there is no refusal.
  virtual void finish(std::optional<Frame> last_response, const model::Outcome& refusal) = 0;

  // Breaks the call off, so that a write which the client does not read ends and frees its memory.
  virtual void cancel() {}
};

}  // namespace fairlane::frontend
