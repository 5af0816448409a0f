#include "tests/bench/fairness/fairlane_queue.hpp"

#include <httplib.h>
#include <fairlane/client.hpp>

namespace fairlane::bench {
namespace {

class FairlaneSender final : public Sender {
 public:
  explicit FairlaneSender(const ConnectionOptions& connection) : producer_(connection, queue_name) {}
  void send(std::string_view payload, std::string_view source) override {
    check(producer_.publish(payload, source));
  }

 private:
  Producer producer_;
};

}  // namespace

FairlaneQueue::FairlaneQueue(const std::string& program, Ordering ordering, Prefetch prefetch)
    : prefetch_(prefetch), server_(program, folder_.path()) {
  server_.create_queue(Storage::memory, ordering);
}

std::unique_ptr<Sender> FairlaneQueue::connect(const std::string& client) {
  return std::make_unique<FairlaneSender>(server_.connection(client));
}

void FairlaneQueue::work(const std::stop_token& stop, const std::function<void()>& ready,
                         const Handler& handle) {
  ConsumerOptions options;
  if (prefetch_ == Prefetch::none) options.max_in_flight = 1;
  options.on_subscribed = ready;
  options.on_exception = [](const Message&, const std::exception_ptr& error) {
    std::rethrow_exception(error);
  };
  Consumer consumer{server_.connection("worker"), queue_name, options};
  const std::stop_callback on_stop{stop, [&] { consumer.stop(); }};
  check(consumer.run([&](Message& message) { handle(message.payload()); }));
}

double FairlaneQueue::fairness_index() const {
  const httplib::Result page = httplib::Client{"http://" + server_.http_address()}.Get("/metrics");
  const std::size_t line = page ? page->body.find("\nfairlane_fairness_index{") : std::string::npos;
  if (line == std::string::npos) throw std::runtime_error("the broker's metrics have no fairness index");
  return std::stod(page->body.substr(page->body.find('}', line) + 1));
}

}  // namespace fairlane::bench
