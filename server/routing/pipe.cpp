#include "server/routing/pipe.hpp"

namespace fairlane::routing {
namespace {

class Pipe final : public Leg {
 public:
  Pipe(LoopRef loop, CreateCall create)
      : Leg(Where::local), loop_(std::move(loop)), create_(std::move(create)) {}

 private:
  // The call's end. A shard may use it, so everything goes through the loop.
  class End final : public frontend::Stream {
   public:
    explicit End(std::shared_ptr<Pipe> pipe) : pipe_(std::move(pipe)) {}

    void read() override {
      post([](Pipe& pipe) { pipe.on_writable(); });
    }
    void write_headers(const Headers& headers) override {
      post([headers](Pipe& pipe) {
        pipe.on_headers(headers);
        pipe.tell([](frontend::Call& call) { call.on_written(true); });
      });
    }
    void write(Frame response) override {
      post([response = std::move(response)](Pipe& pipe) mutable {
        pipe.response_ = std::move(response);
        pipe.hand_over();
      });
    }
    void finish(std::optional<Frame> last_response, const Outcome& refusal) override {
      post([last = std::move(last_response), refusal](Pipe& pipe) mutable {
        pipe.response_ = std::move(last);
        pipe.close(refusal);
      });
    }
    void wake() override {
      post([](Pipe& pipe) { pipe.tell([](frontend::Call& call) { call.on_wake(); }); });
    }

   private:
    template <class Action>
    void post(Action action) {
      pipe_->loop_->post([pipe = pipe_, action = std::move(action)]() mutable {
        if (pipe->call_) action(*pipe);
      });
    }

    const std::shared_ptr<Pipe> pipe_;
  };

  std::shared_ptr<Pipe> self() { return {shared_from_this(), this}; }

  template <class Event>
  void tell(Event event) {
    if (const auto call = call_) event(*call);
  }

  void begin() override {
    call_ = std::exchange(create_, nullptr)(std::make_unique<End>(self()));
    call_->start();
  }

  void begin_write(Frame request) override {
    const auto reading = std::make_shared<FrameReading>(std::move(request));
    tell([&](frontend::Call& call) { call.on_request(reading->rope(), reading); });
  }

  void begin_half_close() override {
    tell([](frontend::Call& call) { call.on_end_of_requests(); });
  }

  void begin_read() override {
    wanted_ = true;
    if (response_) loop_->post([pipe = self()] { pipe->hand_over(); });
  }

  void hand_over() {
    if (response_ && wanted_) {
      wanted_ = false;
      on_response(*std::exchange(response_, std::nullopt));
      tell([](frontend::Call& call) { call.on_written(true); });
    }
    if (!response_ && !call_ && !ended()) on_end(std::move(outcome_));
  }

  void close(Outcome outcome) {
    outcome_ = std::move(outcome);
    std::exchange(call_, nullptr)->on_closed();
    hand_over();
  }

  void break_off() override {
    loop_->post([pipe = self()] {
      pipe->response_.reset();
      pipe->call_ ? pipe->close(std::nullopt) : pipe->hand_over();
    });
  }

  const LoopRef loop_;
  CreateCall create_;
  // Until it has closed.
  std::shared_ptr<frontend::Call> call_;
  std::optional<Frame> response_;
  Outcome outcome_;
  bool wanted_ = false;
};

}  // namespace

LegRef open_pipe(LoopRef loop, CreateCall create) {
  return std::make_shared<Pipe>(std::move(loop), std::move(create));
}

}  // namespace fairlane::routing
