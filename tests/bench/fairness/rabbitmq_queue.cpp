// A classic queue of transient messages.
#include "tests/bench/brokers/rabbitmq.hpp"
#include "tests/bench/fairness/work_queue.hpp"

namespace fairlane::bench {
namespace {

class RabbitSender final : public Sender {
 public:
  explicit RabbitSender(std::uint16_t port) : link_(port) {}
  void send(std::string_view payload, std::string_view) override { link_.publish(payload); }

 private:
  rabbitmq::Link link_;
};

class RabbitQueue final : public WorkQueue {
 public:
  RabbitQueue() { admin_.declare_queue(); }

  std::unique_ptr<Sender> connect(const std::string&) override {
    return std::make_unique<RabbitSender>(node_.port);
  }

  void work(const std::stop_token& stop, const std::function<void()>& ready, const Handler& handle) override {
    rabbitmq::Link link{node_.port};
    link.subscribe(/*prefetch=*/1);
    ready();
    while (!stop.stop_requested()) {
      if (const std::uint64_t tag = link.receive(poll_interval, std::cref(handle))) link.ack_up_to(tag);
    }
  }

  std::uint64_t unacked() override { return admin_.declare_queue(); }

 private:
  rabbitmq::Node node_;
  rabbitmq::Link admin_{node_.port};
};

}  // namespace

std::unique_ptr<WorkQueue> start_rabbitmq() { return std::make_unique<RabbitQueue>(); }

}  // namespace fairlane::bench
