#pragma once

#include <string>

#include "server/frontend/grpc/calls/call.hpp"
#include "server/model/names.hpp"

namespace fairlane::frontend {

// One request, and one answer that may come from any thread.
class UnaryCall : public Call {
 public:
  using Call::Call;

 protected:
  void reply(std::string response) { reply(Frame(std::move(response))); }
  void reply(Frame response) {
    Lock held = lock();
    response_.emplace(std::move(response));
    conclude(std::move(held), std::nullopt);
  }

  void reject(model::Refusal refusal) { conclude(lock(), std::move(refusal)); }

  // Returns whether there was a refusal.
  bool rejects(model::Outcome refusal) {
    if (!refusal) return false;
    reject(std::move(*refusal));
    return true;
  }

  // The queue, or null after rejecting the call.
  runtime::QueueRef find_or_reject(access::Right right, std::string_view name) {
    if (rejects(model::check_name("queue", name)) || rejects(permit(right, name))) return nullptr;
    const model::Result<runtime::QueueRef> found = find(name);
    const runtime::QueueRef* queue = value_or_reject(found);
    return queue != nullptr ? *queue : nullptr;
  }

  // Leads to reply() or reject().
  virtual void serve(std::string_view request) = 0;

  // The value, or null after rejecting the call.
  template <class T>
  const T* value_or_reject(const model::Result<T>& result) {
    if (const auto* refusal = std::get_if<model::Refusal>(&result)) reject(*refusal);
    return std::get_if<T>(&result);
  }

 private:
  void handle(const Rope& request, const Frame::Owner&) final {
    Lock held = lock();
    if (ending(held)) return;
    // From here on the answer decides the outcome, even if the broker begins to shut down.
    end(held, std::nullopt);
    serving_ = true;
    held.unlock();
    std::string joined;
    serve(request.flat(joined));
  }

  void conclude(Lock held, model::Outcome refusal) {
    if (refusal) overrule(held, std::move(*refusal));
    serving_ = false;
    pump(std::move(held));
  }

  void handle_end_of_requests() final {
    refuse_call({model::Reason::malformed_request, "the call has no request"});
  }
  bool wants_request() const final { return true; }
  bool answers_due() const final { return serving_; }
  std::optional<Frame> take_response() final { return std::exchange(response_, std::nullopt); }

  std::optional<Frame> response_;
  bool serving_ = false;
};

}  // namespace fairlane::frontend
