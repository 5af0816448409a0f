// A Redis server and connections to it, through hiredis. Failures throw.
#pragma once

#include <fmt/format.h>
#include <hiredis/hiredis.h>

#include <memory>
#include <span>
#include <stdexcept>

#include "tests/bench/brokers/run.hpp"
#include "tests/bench/brokers/server_process.hpp"

namespace fairlane::bench::redis {

using Reply = std::unique_ptr<redisReply, void (*)(void*)>;
using Command = std::span<const std::string_view>;

inline std::string_view text_of(const redisReply* reply) { return {reply->str, reply->len}; }

// Commands gather until a reply is asked for, and then leave in one write.
class Connection {
 public:
  explicit Connection(std::uint16_t port) : context_(redisConnect("127.0.0.1", port), redisFree) {
    check(context_->err == 0 ? REDIS_OK : REDIS_ERR);
    check(redisSetTimeout(context_.get(), {.tv_sec = 30}));
    // Keeps the read buffer between replies.
    context_->reader->maxbuf = 0;
  }

  // Encoded here, as hiredis's formatter allocates for each command.
  void queue(Command command) {
    append_header('*', command.size());
    for (const std::string_view word : command) {
      append_header('$', word.size());
      unsent_.append(word).append("\r\n");
    }
    ++unanswered_;
  }

  void queue(std::initializer_list<std::string_view> command) { queue(Command{command}); }

  // Waits for all the replies, and returns the last.
  Reply finish() {
    check(redisAppendFormattedCommand(context_.get(), unsent_.data(), unsent_.size()));
    unsent_.clear();
    Reply reply{nullptr, freeReplyObject};
    for (; unanswered_ > 0; --unanswered_) {
      void* next = nullptr;
      check(redisGetReply(context_.get(), &next));
      reply.reset(static_cast<redisReply*>(next));
      if (reply->type == REDIS_REPLY_ERROR) throw std::runtime_error(reply->str);
    }
    return reply;
  }

 private:
  void append_header(char kind, std::size_t number) {
    const fmt::format_int digits{number};
    unsent_.append(1, kind).append(digits.data(), digits.size()).append("\r\n");
  }

  void check(int status) const {
    if (status != REDIS_OK) throw std::runtime_error(context_->errstr);
  }

  std::unique_ptr<redisContext, void (*)(redisContext*)> context_;
  std::string unsent_;
  std::size_t unanswered_ = 0;
};

inline const std::string ready_text = "Ready to accept connections";

inline std::vector<std::string> server_command(std::uint16_t port, const std::string& folder, Medium medium) {
  return {"redis-server", "--bind", "127.0.0.1", "--port", std::to_string(port), "--dir", folder, "--save",
          "", "--appendonly", medium == Medium::disk ? "yes" : "no", "--appendfsync", "always",
          // Spares Redis the work of reclaiming disk space, which Fairlane does as it runs.
          "--auto-aof-rewrite-percentage", "0", "--latency-tracking", "no", "--slowlog-log-slower-than",
          "-1"};
}

}  // namespace fairlane::bench::redis
