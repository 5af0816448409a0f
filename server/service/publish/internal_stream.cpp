#include "server/service/publish/internal_stream.hpp"

namespace fairlane::service {

ContextRef open_internal_call(Worker& worker, const Caller& caller) {
  return *worker.internal_calls.insert(std::make_shared<Context>(worker, caller)).first;
}

void close_internal_call(const ContextRef& context) {
  context->close();
  context->worker.internal_calls.erase(context);
}

void InternalStream::send(Worker& worker, const Caller& caller, PublishRequestRef request, Finished done) {
  const std::string queue(request->queue);
  std::shared_ptr<InternalStream>& known = worker.internal_streams[{queue, caller.client}];
  if (!known) known = std::make_shared<InternalStream>(worker, caller, queue);
  const std::shared_ptr<InternalStream> stream = known;
  stream->letters_.push_back({std::move(request), std::move(done)});
  stream->advance();
}

void InternalStream::advance() {
  while (!letters_.empty()) {
    if (!stream_) {
      context_ = open_internal_call(worker_, caller_);
      stream_ = PublishStream::open(context_, context_->on_loop([weak = weak_from_this()] {
        if (const auto self = weak.lock()) self->advance();
      }));
    }
    const PublishStream::State state = stream_->state();
    if (answered_ < state.confirmed.requests) {
      answer_first(std::nullopt);
    } else if (state.outcome) {
      // Only this letter is refused. Those behind it go out again, so that one that never fits holds up no
      // other.
      if (answered_ < sent_) answer_first(*state.outcome);
      close_stream();
    } else if (state.has_room && sent_ - answered_ < letters_.size()) {
      stream_->send(letters_[sent_++ - answered_].request);
    } else {
      return;
    }
  }
  close_stream();
  worker_.internal_streams.erase({queue_, caller_.client});
}

void InternalStream::answer_first(const Outcome& outcome) {
  letters_.front().done(outcome);
  letters_.pop_front();
  ++answered_;
}

void InternalStream::close_stream() {
  if (context_) close_internal_call(std::exchange(context_, nullptr));
  stream_.reset();
  sent_ = answered_ = 0;
}

}  // namespace fairlane::service
