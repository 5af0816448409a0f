#pragma once

#include <numeric>

#include "server/routing/batches.hpp"
#include "server/routing/routed_call.hpp"

namespace fairlane::routing {

// A call whose request has a Scope. The partitions check the rest of it.
template <class Request>
class RoutedScoped : public RoutedRequest<Request> {
 public:
  RoutedScoped(Router& router, Setup setup, const frontend::Method& method)
      : RoutedRequest<Request>(router, std::move(setup)), method_(method) {}

 protected:
  // For a queue that has several.
  virtual void across_partitions() = 0;

  // The one of the scope's source, or else all.
  std::vector<std::uint32_t> partitions_in_scope() const {
    const v1::Scope& scope = this->request_.scope();
    const std::uint32_t count = record_->config.partitions;
    if (!scope.source().empty()) return {partition_of(scope.client(), scope.source(), count)};
    std::vector<std::uint32_t> all(count);
    std::iota(all.begin(), all.end(), 0);
    return all;
  }

  void ask_one(std::uint32_t partition, std::function<void(Answer)> then) {
    this->ask(record_, partition, method_, frame_of(this->request_), std::move(then));
  }

  void ask_and_pass_on(std::uint32_t partition) {
    ask_one(partition, [this](Answer answer) { this->pass_on(std::move(answer)); });
  }

  // prepare(partition) may change the request before each gets it.
  void ask_in_scope(const std::function<void(std::uint32_t)>& prepare,
                    std::function<void(std::vector<Answer>&)> then) {
    std::vector<std::pair<std::uint32_t, Frame>> requests;
    for (const std::uint32_t partition : partitions_in_scope()) {
      if (prepare) prepare(partition);
      requests.emplace_back(partition, frame_of(this->request_));
    }
    this->ask_each(record_, std::move(requests), method_, std::move(then));
  }

  RecordRef record_;

 private:
  void route() final {
    this->resolve(access::Right::administer, this->request_.scope().queue(), RoutedCall::Missing::refuse,
                  [this](const RecordRef& record) {
                    record_ = record;
                    record->config.partitions == 1 ? ask_and_pass_on(0) : across_partitions();
                  });
  }

  const frontend::Method& method_;
};

}  // namespace fairlane::routing
