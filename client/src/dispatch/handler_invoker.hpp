#pragma once

#include <fairlane/consumer.hpp>

#include <exception>
#include <functional>
#include <string_view>

#include "client/src/protocol/fields.hpp"
#include "client/src/protocol/response.hpp"

namespace fairlane::detail {

inline std::size_t client_hash(std::string_view client) { return std::hash<std::string_view>()(client); }

// Fills in a Message and calls the handler with it, with or without a pool.
struct HandlerInvoker {
  static void describe(Message& message, const Delivery& delivery, std::uint64_t id) {
    message.client_ = delivery.client;
    message.source_ = delivery.source;
    message.encoded_time_ = delivery.encoded_time;
    message.id_ = id;
    message.attempt_ = delivery.attempt;
    message.redelivered_ = delivery.redelivered;
  }

  [[gnu::always_inline]] static void load(Message& message, std::string_view encoded) {
    message.encoded_ = encoded;
    message.payload_ = {};
    wire::Reader reader(encoded);
    for (wire::Field field; reader.next(field);) {
      if (field.key == fields::bytes(fields::Message::payload)) message.payload_ = field.bytes;
    }
    message.nacked_ = false;
  }

  // An exception from the handler nacks the message. Only one from `on_exception` propagates.
  [[gnu::always_inline]] static void call(const Consumer::Handler& handler, Message& message,
                                          const ConsumerOptions& options) {
    try {
      handler(message);
    } catch (const std::exception& error) {
      nack_for_exception(message, error.what(), options);
    } catch (...) {
      nack_for_exception(message, "the handler threw an exception", options);
    }
  }

 private:
  [[gnu::cold]] static void nack_for_exception(Message& message, std::string_view reason,
                                               const ConsumerOptions& options) {
    if (!message.nacked_) message.nack();
    if (message.reason_.empty()) message.reason_ = reason;
    if (options.on_exception) options.on_exception(message, std::current_exception());
  }
};

}  // namespace fairlane::detail
