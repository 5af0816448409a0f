// The requests of consumers, between protobuf and the model. Each decoder checks the whole request.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "server/model/consuming.hpp"
#include "server/model/refusal.hpp"
#include "server/wire/broker_fields.hpp"

namespace fairlane::wire {

struct ConsumeRequest {
  struct Subscribe {
    std::string queue;
    model::Subscription subscription;
  };
  std::optional<Subscribe> subscribe;
  model::Settlement settlement;
  Parting parting = Parting::none;
};

// The fields of broker_fields.hpp are read only from a broker.
enum class Sender : std::uint8_t { client, broker };

model::Result<ConsumeRequest> decode_consume_request(std::string_view bytes, std::uint32_t max_tag_ranges,
                                                     Sender sender = Sender::client);
model::Result<model::PullRequest> decode_pull_request(std::string_view bytes);
model::Result<model::SettleRequest> decode_settle_request(std::string_view bytes,
                                                          std::uint32_t max_tag_ranges);

// For another broker.
std::string encode(const ConsumeRequest& request);
std::string encode(const model::PullRequest& request);
std::string encode(const model::SettleRequest& request);

}  // namespace fairlane::wire
