#pragma once

#include <deque>
#include <variant>
#include <vector>

#include "server/routing/router.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::routing {

using cluster::QueueRecord;
using cluster::RecordRef;
using Answer = model::Result<Frame>;

// A client's call to a member of a cluster. A subclass lives on the transport thread alone and takes no lock.
// None of its handlers runs once it is over.
class RoutedCall : public frontend::Call {
 public:
  RoutedCall(Router& router, Setup setup) : Call(std::move(setup)), router_(router) {}

  bool forwards() const final { return true; }
  void shut_down() final;

 protected:
  enum class Missing : std::uint8_t { refuse, create };

  // No other follows until read_more().
  virtual void take(const Rope& request, const Frame::Owner& owner) = 0;
  // These three may come at any time. The last is for a broker that shuts down.
  virtual void no_more_requests() = 0;
  virtual void bad_request(model::Refusal refusal) { finish(std::move(refusal)); }
  virtual void wind_up() = 0;
  // A response has gone to gRPC, or its write has ended.
  virtual void progressed() {}
  // The call is over. It is `lost` if the client has gone.
  virtual void release_leg(const LegRef& leg, bool /*lost*/) { leg->cancel(); }

  void read_more();
  void respond_with_headers(Headers headers);
  void respond(Frame response);
  // In place of any that has not gone yet.
  void respond_anew(Frame response);
  bool responses_wait();
  bool all_written();
  // After the responses.
  void finish(Outcome outcome, std::optional<Frame> last_response = std::nullopt);
  bool over() const { return over_; }
  // Returns whether there was a refusal.
  bool refuses(Outcome refusal);

  // `handler`, for as long as the call is not over.
  template <class Handler>
  auto guarded(Handler handler) {
    return [self = share(this), handler = std::move(handler)](auto&&... arguments) mutable {
      if (self->over_) return;
      handler(std::forward<decltype(arguments)>(arguments)...);
      self->count_held();
    };
  }
  void after(model::Duration delay, std::function<void()> task) {
    router_.loop->after(delay, guarded(std::move(task)));
  }
  // A move closes a queue for a moment. If that is the refusal, this tries again in a while and returns true.
  bool outwaits(const model::Refusal& refusal, std::function<void()> again);

  // These two refuse the call if they cannot go on. The first checks the name and the right.
  void resolve(access::Right right, const std::string& queue, Missing missing,
               std::function<void(const RecordRef&)> then,
               std::function<void(model::Refusal)> otherwise = nullptr);
  void change(cluster::Cluster::Edit edit, std::function<void()> then,
              std::function<void(model::Refusal)> otherwise = nullptr);
  // Goes on once the map is current, or at once without etcd.
  void refresh(std::function<void()> then);

  // The same queue in the latest map, or null if it has been deleted.
  RecordRef latest(const QueueRecord& record);
  // The leg's refusal is one for the client: it names the broker if that is at fault.
  LegRef open(const RecordRef& record, std::uint32_t partition, const frontend::Method& method,
              Leg::Events events);
  LegRef open(const Router::Target& target, const frontend::Method& method, Leg::Events events);
  // One request and its answer, from wherever the partition is.
  void ask(const RecordRef& record, std::uint32_t partition, const frontend::Method& method, Frame request,
           std::function<void(Answer)> then);
  // Opens a leg that has one response, for the caller to send its request on.
  static LegRef exchange(const std::function<LegRef(Leg::Events)>& open_leg,
                         std::function<void(Answer)> then);
  model::Refusal blame(const QueueRecord& record, std::uint32_t partition, model::Refusal refusal);

  Router& router_;
  // Of requests that it has put aside.
  std::uint64_t kept_bytes_ = 0;

 private:
  void handle(const Rope& request, const Frame::Owner& owner) final;
  void handle_end_of_requests() final;
  void handle_bad_request(model::Refusal refusal) final;
  void handle_progress() final;
  void handle_close(bool blameless) final;
  bool wants_request() const final { return wants_request_; }
  std::optional<Frame> take_response() final;
  bool answers_due() const final { return !responses_.empty(); }
  std::uint64_t held_bytes() const final { return response_bytes_ + leg_bytes_; }

  void count_held();
  void release_legs(bool lost);

  std::vector<LegRef> legs_;
  std::optional<model::Time> patient_until_;
  bool over_ = false;

  // Under the lock.
  std::deque<Frame> responses_;
  std::uint64_t response_bytes_ = 0;
  std::uint64_t leg_bytes_ = 0;
  bool wants_request_ = true;
};

// One request and one answer.
class RoutedUnary : public RoutedCall {
 public:
  using RoutedCall::RoutedCall;

 protected:
  virtual void serve(const std::shared_ptr<const FrameReading>& request) = 0;

  void reply(Frame response);
  void reply(const google::protobuf::Message& response) { reply(Frame(response.SerializeAsString())); }
  void pass_on(Answer answer);
  // Parses the answer into `response`, or ends the call and returns false.
  bool accepts(Answer& answer, google::protobuf::Message& response);
  // Asks them all at once. The answers are in the same order.
  void ask_each(const RecordRef& record, std::vector<std::pair<std::uint32_t, Frame>> requests,
                const frontend::Method& method, std::function<void(std::vector<Answer>&)> then);

 private:
  void take(const Rope& request, const Frame::Owner& owner) final;
  void no_more_requests() final {
    finish(model::Refusal{model::Reason::malformed_request, "the call has no request"});
  }
  // Once it is being served, the answer decides the outcome.
  void wind_up() override {
    if (!serving_) finish(model::shutting_down());
  }

  bool serving_ = false;
};

// The same for a request that protobuf parses.
template <class Request, class Base = RoutedUnary>
class RoutedRequest : public Base {
 public:
  using Base::Base;

 protected:
  virtual void route() = 0;

  Request request_;

 private:
  void serve(const std::shared_ptr<const FrameReading>& request) final {
    if (this->refuses(frontend::parse(model::Joined().of(request->rope()), request_))) return;
    request_.DiscardUnknownFields();
    route();
  }
};

Frame frame_of(const Rope& bytes, const Frame::Owner& owner);
inline Frame frame_of(const google::protobuf::Message& message) { return Frame(message.SerializeAsString()); }
std::string flatten(const Frame& frame);

}  // namespace fairlane::routing
