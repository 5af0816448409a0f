// A classic queue with publisher confirms, and one ack for each batch.
#include <algorithm>

#include "tests/bench/brokers/rabbitmq.hpp"
#include "tests/bench/brokers/system.hpp"

namespace fairlane::bench {
namespace {

constexpr std::chrono::seconds amqp_patience{30};

// A node takes many seconds to start, so one serves all runs. Between them it is stopped, and takes no CPU.
class NodeInUse {
 public:
  NodeInUse() { get().process.resume(); }
  ~NodeInUse() { get().process.suspend(); }
  NodeInUse(const NodeInUse&) = delete;
  NodeInUse& operator=(const NodeInUse&) = delete;

  static rabbitmq::Node& get() {
    static rabbitmq::Node node;
    return node;
  }
};

class RabbitPipeline final : public Pipeline {
 public:
  explicit RabbitPipeline(Run run) : run_(std::move(run)) {}

  const ServerProcess& server() const override { return NodeInUse::get().process; }

  void prepare() override {
    rabbitmq::Link admin = link();
    admin.delete_queue();
    admin.declare_queue();
  }

  void produce(Traffic& traffic) override {
    rabbitmq::Link producer = link();
    producer.ask_for_confirms();
    std::uint64_t published = 0;
    std::uint64_t confirmed = 0;
    const auto take_confirm = [&](std::chrono::seconds patience) {
      const std::uint64_t number = producer.next_confirm(patience);
      confirmed = std::max(confirmed, number);
      return number != 0;
    };
    traffic.produce(
        [&](std::string_view payload) {
          producer.publish(payload);
          ++published;
        },
        [&] {
          while (take_confirm({})) {
          }
        });
    while (confirmed < published) {
      if (!take_confirm(amqp_patience)) throw std::runtime_error("RabbitMQ does not confirm");
    }
  }

  void consume(Traffic& traffic) override {
    rabbitmq::Link consumer = link();
    consumer.subscribe(static_cast<std::uint16_t>(std::min<std::uint64_t>(run_.pacing.window, UINT16_MAX)));
    traffic.subscribed();
    for (bool more = true; more;) {
      const std::uint64_t tag =
          consumer.receive(amqp_patience, [&](std::string_view payload) { more = traffic.receive(payload); });
      if (tag == 0) throw std::runtime_error("RabbitMQ does not deliver");
      if (tag % run_.pacing.batch == 0 || !more) consumer.ack_up_to(tag);
    }
  }

  // What a consumer has left unacked is back in the queue.
  std::uint64_t unacked() override { return link().declare_queue(); }

 private:
  rabbitmq::Link link() const { return rabbitmq::Link{NodeInUse::get().port, run_.medium}; }

  const Run run_;
  NodeInUse node_;
};

}  // namespace

std::unique_ptr<Pipeline> rabbitmq_pipeline(const Run& run) { return std::make_unique<RabbitPipeline>(run); }

}  // namespace fairlane::bench
