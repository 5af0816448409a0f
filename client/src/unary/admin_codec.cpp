#include "client/src/unary/admin_codec.hpp"

#include "common/text.hpp"

namespace fairlane::detail {
namespace {

void encode_quota(const Quota& quota, v1::Quota& out) {
  out.set_messages_per_second(quota.messages_per_second);
  out.set_backlog_bytes(quota.backlog_bytes);
  out.set_in_flight_messages(quota.in_flight_messages);
}

Quota quota_from(const v1::Quota& quota) {
  return {quota.messages_per_second(), quota.backlog_bytes(), quota.in_flight_messages()};
}

std::chrono::milliseconds duration_from(const google::protobuf::Duration& duration) {
  return std::chrono::seconds(duration.seconds()) + std::chrono::milliseconds(duration.nanos() / 1'000'000);
}

QueueConfig config_from(const v1::QueueConfig& config) {
  QueueConfig out{.name = config.name(),
                  .ordering = static_cast<Ordering>(config.ordering()),
                  .storage = static_cast<Storage>(config.storage()),
                  .max_bytes = config.max_bytes(),
                  .ack_timeout = duration_from(config.ack_timeout()),
                  .weights = {config.weights().begin(), config.weights().end()},
                  .engine = config.engine(),
                  .groups = {config.groups().begin(), config.groups().end()},
                  .max_attempts = config.max_attempts(),
                  .dead_letter_queue = config.dead_letter_queue(),
                  .message_ttl = duration_from(config.message_ttl()),
                  .default_quota = quota_from(config.default_quota())};
  if (config.on_max_attempts() != v1::ON_MAX_ATTEMPTS_UNSPECIFIED) {
    out.on_max_attempts = static_cast<OnMaxAttempts>(config.on_max_attempts());
  }
  for (const auto& [client, quota] : config.quotas()) out.quotas.emplace(client, quota_from(quota));
  if (config.has_numa_node()) out.numa_node = config.numa_node();
  out.partitions = std::max(config.partitions(), 1U);
  return out;
}

}  // namespace

std::string RequestEncoder::text(std::string_view what, const std::string& value) {
  if (status_.ok() && !is_utf8(value)) {
    status_ = {Code::invalid_argument, std::string(what) + " " + quote(value) + " is not valid UTF-8"};
  }
  return value;
}

void RequestEncoder::encode(const QueueConfig& config, v1::QueueConfig& out) {
  out.set_name(text("the queue name", config.name));
  out.set_ordering(static_cast<v1::Ordering>(config.ordering));
  out.set_storage(static_cast<v1::Storage>(config.storage));
  out.set_max_bytes(config.max_bytes);
  out.set_engine(text("the engine", config.engine));
  if (config.ack_timeout.count() != 0) encode_duration(config.ack_timeout, *out.mutable_ack_timeout());
  for (const auto& [client, weight] : config.weights) {
    (*out.mutable_weights())[text("the client name", client)] = weight;
  }
  for (const std::string& group : config.groups) out.add_groups(text("the group name", group));
  out.set_max_attempts(config.max_attempts);
  out.set_dead_letter_queue(text("the dead-letter queue", config.dead_letter_queue));
  out.set_on_max_attempts(static_cast<v1::OnMaxAttempts>(config.on_max_attempts));
  if (config.message_ttl.count() != 0) encode_duration(config.message_ttl, *out.mutable_message_ttl());
  for (const auto& [client, quota] : config.quotas) {
    encode_quota(quota, (*out.mutable_quotas())[text("the client name", client)]);
  }
  if (config.default_quota != Quota()) encode_quota(config.default_quota, *out.mutable_default_quota());
  if (config.numa_node) out.set_numa_node(*config.numa_node);
  if (config.partitions > 1) out.set_partitions(config.partitions);
}

void RequestEncoder::encode(const std::string& queue, const QueueUpdate& update,
                            v1::UpdateQueueRequest& out) {
  QueueConfig config{.name = queue};
  const auto take = [&](const std::string& path, const auto& given, auto& field) {
    if (!given) return;
    field = *given;
    out.mutable_update_mask()->add_paths(path);
  };
  const auto take_entries = [&](const std::string& prefix, const auto& given, auto& entries) {
    for (const auto& [client, value] : given) {
      if (value) entries.emplace(client, *value);
      out.mutable_update_mask()->add_paths(prefix + text("the client name", client));
    }
  };
  take("max_bytes", update.max_bytes, config.max_bytes);
  take("ack_timeout", update.ack_timeout, config.ack_timeout);
  take("max_attempts", update.max_attempts, config.max_attempts);
  take("dead_letter_queue", update.dead_letter_queue, config.dead_letter_queue);
  take("on_max_attempts", update.on_max_attempts, config.on_max_attempts);
  take("message_ttl", update.message_ttl, config.message_ttl);
  take("default_quota", update.default_quota, config.default_quota);
  take("numa_node", update.numa_node, config.numa_node);
  take_entries("weights.", update.weights, config.weights);
  take_entries("quotas.", update.quotas, config.quotas);
  encode(config, *out.mutable_config());
  for (const std::string& group : update.add_groups) out.add_add_groups(text("the group name", group));
  for (const std::string& group : update.remove_groups) out.add_remove_groups(text("the group name", group));
}

void RequestEncoder::encode(const Scope& scope, v1::Scope& out) {
  out.set_queue(text("the queue name", scope.queue));
  out.set_group(text("the group name", scope.group));
  out.set_client(text("the client name", scope.client));
  out.set_source(text("the source name", scope.source));
}

void encode_duration(std::chrono::milliseconds duration, google::protobuf::Duration& out) {
  out.set_seconds(duration.count() / 1000);
  out.set_nanos(static_cast<std::int32_t>(duration.count() % 1000 * 1'000'000));
}

QueueInfo from_proto(const v1::Queue& queue) {
  QueueInfo info{.config = config_from(queue.config()),
                 .backlog_messages = queue.backlog_messages(),
                 .backlog_bytes = queue.backlog_bytes(),
                 .in_flight_messages = queue.in_flight_messages(),
                 .consumers = queue.consumers(),
                 .fault = printable(queue.fault())};
  for (const v1::Group& group : queue.groups()) {
    info.groups.push_back(
        {group.name(), group.backlog_messages(), group.in_flight_messages(), group.consumers()});
  }
  for (const v1::Placement& placement : queue.placements()) info.brokers.push_back(placement.broker());
  return info;
}

ClientInfo from_proto(const v1::ClientInfo& client) {
  return {.name = client.name(),
          .weight = client.weight(),
          .backlog_messages = client.backlog_messages(),
          .backlog_bytes = client.backlog_bytes(),
          .in_flight_messages = client.in_flight_messages(),
          .sources = client.sources(),
          .oldest_wait = duration_from(client.oldest_wait()),
          .paused_publishers = client.paused_publishers()};
}

SourceInfo from_proto(const v1::SourceInfo& source) {
  return {.client = source.client(),
          .name = source.name(),
          .state = static_cast<SourceState>(source.state()),
          .backlog_messages = source.backlog_messages(),
          .in_flight_messages = source.in_flight_messages(),
          .oldest_id = source.oldest_id(),
          .oldest_wait = duration_from(source.oldest_wait()),
          .failures = source.failures(),
          .holder = source.has_holder() ? std::optional(from_proto(source.holder())) : std::nullopt,
          .resumes_in = duration_from(source.resumes_in()),
          .reason = source.reason()};
}

ConsumerInfo from_proto(const v1::ConsumerInfo& consumer) {
  return {.id = consumer.id(),
          .client = consumer.client(),
          .name = consumer.name(),
          .address = consumer.address(),
          .state = static_cast<ConsumerState>(consumer.state()),
          .max_in_flight = consumer.max_in_flight(),
          .in_flight_messages = consumer.in_flight_messages(),
          .leases = consumer.leases(),
          .oldest_held = duration_from(consumer.oldest_held())};
}

std::vector<StoredMessage> take_messages(google::protobuf::RepeatedPtrField<v1::Delivery>& deliveries) {
  using std::chrono::system_clock;
  std::vector<StoredMessage> messages;
  for (v1::Delivery& delivery : deliveries) {
    const system_clock::time_point time(std::chrono::duration_cast<system_clock::duration>(
        std::chrono::seconds(delivery.publish_time().seconds()) +
        std::chrono::nanoseconds(delivery.publish_time().nanos())));
    std::uint64_t index = 0;
    for (v1::Message& message : *delivery.mutable_messages()) {
      messages.push_back({.payload = std::move(*message.mutable_payload()),
                          .headers = {message.headers().begin(), message.headers().end()},
                          .client = delivery.client(),
                          .source = delivery.source(),
                          .id = delivery.first_id() + index,
                          .attempt = delivery.attempt(),
                          .redelivered = delivery.redelivered(),
                          .publish_time = time,
                          .tag = delivery.first_tag() == 0 ? 0 : delivery.first_tag() + index});
      ++index;
    }
  }
  return messages;
}

}  // namespace fairlane::detail
