// Redis Streams with a consumer group, through hiredis.
#include <span>
#include <utility>

#include "tests/bench/brokers/redis.hpp"
#include "tests/bench/brokers/scratch.hpp"
#include "tests/bench/brokers/system.hpp"

namespace fairlane::bench {
namespace {

using namespace redis;

class RedisPipeline final : public Pipeline {
 public:
  explicit RedisPipeline(const Run& run)
      : in_transactions_(run.mode == "MULTI"),
        fetch_size_(std::to_string(run.pacing.batch)),
        server_(server_command(port_, folder_.path(), run.medium), ready_text) {}

  const ServerProcess& server() const override { return server_; }

  void prepare() override {
    Connection admin{port_};
    admin.queue({"XGROUP", "CREATE", "s", "g", "0", "MKSTREAM"});
    admin.finish();
  }

  void produce(Traffic& traffic) override {
    Connection producer{port_};
    bool in_batch = false;
    traffic.produce(
        [&](std::string_view payload) {
          if (in_transactions_ && !std::exchange(in_batch, true)) producer.queue({"MULTI"});
          producer.queue({"XADD", "s", "*", "p", payload});
        },
        [&] {
          if (std::exchange(in_batch, false)) producer.queue({"EXEC"});
          producer.finish();
        });
  }

  // One round trip acks a batch, frees its memory and fetches the next.
  void consume(Traffic& traffic) override {
    Connection consumer{port_};
    traffic.subscribed();
    std::vector<std::string_view> ack;
    for (bool more = true; more;) {
      consumer.queue(
          {"XREADGROUP", "GROUP", "g", "c", "COUNT", fetch_size_, "BLOCK", "0", "STREAMS", "s", ">"});
      const Reply reply = consumer.finish();
      const redisReply* entries = reply->element[0]->element[1];
      ack = {"XACK", "s", "g"};
      for (const redisReply* entry : std::span{entries->element, entries->elements}) {
        ack.push_back(text_of(entry->element[0]));
        more = more && traffic.receive(text_of(entry->element[1]->element[1]));
      }
      consumer.queue(ack);
      consumer.queue({"XTRIM", "s", "MINID", "~", ack.back()});
    }
    consumer.finish();
  }

  std::uint64_t unacked() override {
    Connection admin{port_};
    admin.queue({"XPENDING", "s", "g"});
    return admin.finish()->element[0]->integer;
  }

 private:
  const bool in_transactions_;
  const std::string fetch_size_;
  const std::uint16_t port_ = free_port();
  ScratchFolder folder_;
  ServerProcess server_;
};

}  // namespace

std::unique_ptr<Pipeline> redis_pipeline(const Run& run) { return std::make_unique<RedisPipeline>(run); }

}  // namespace fairlane::bench
