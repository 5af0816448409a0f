// A RabbitMQ node and connections to it, through rabbitmq-c. Failures throw.
#pragma once

#include <amqp.h>
#include <amqp_tcp_socket.h>
#include <fmt/format.h>

#include <fstream>
#include <memory>
#include <stdexcept>

#include "tests/bench/brokers/run.hpp"
#include "tests/bench/brokers/scratch.hpp"
#include "tests/bench/brokers/server_process.hpp"

namespace fairlane::bench::rabbitmq {

inline void check_amqp(int status) {
  if (status != AMQP_STATUS_OK)
    throw std::runtime_error(fmt::format("RabbitMQ: {}", amqp_error_string2(status)));
}

inline void check_amqp(const amqp_rpc_reply_t& reply) {
  if (reply.reply_type == AMQP_RESPONSE_NORMAL) return;
  check_amqp(reply.library_error);
  throw std::runtime_error(fmt::format("RabbitMQ answered with {}", amqp_method_name(reply.reply.id)));
}

// A connection with one channel, to one classic queue.
class Link {
 public:
  explicit Link(std::uint16_t port, Medium medium = Medium::memory) : durable_(medium == Medium::disk) {
    check_amqp(amqp_socket_open(amqp_tcp_socket_new(state()), "127.0.0.1", port));
    check_amqp(
        amqp_login(state(), "/", 0, AMQP_DEFAULT_FRAME_SIZE, 0, AMQP_SASL_METHOD_PLAIN, "guest", "guest"));
    answer(amqp_channel_open(state(), channel));
  }
  // Without the handshake, the server may drop what it has not read yet.
  ~Link() { amqp_connection_close(state(), AMQP_REPLY_SUCCESS); }

  // Returns how many messages wait in the queue.
  std::uint64_t declare_queue() {
    return answer(amqp_queue_declare(state(), channel, queue_, 0, durable_, 0, 0, amqp_empty_table))
        ->message_count;
  }
  void delete_queue() { answer(amqp_queue_delete(state(), channel, queue_, 0, 0)); }

  void publish(std::string_view payload) {
    const amqp_basic_properties_t persistent{._flags = AMQP_BASIC_DELIVERY_MODE_FLAG,
                                             .delivery_mode = AMQP_DELIVERY_PERSISTENT};
    check_amqp(amqp_basic_publish(state(), channel, amqp_empty_bytes, queue_, 0, 0,
                                  durable_ ? &persistent : nullptr,
                                  {payload.size(), const_cast<char*>(payload.data())}));
  }

  void ask_for_confirms() { answer(amqp_confirm_select(state(), channel)); }

  // The highest number that the next confirm covers, or zero if none comes in time.
  std::uint64_t next_confirm(std::chrono::microseconds patience) {
    amqp_maybe_release_buffers(state());
    timeval timeout = to_timeval(patience);
    amqp_frame_t frame;
    const int status = amqp_simple_wait_frame_noblock(state(), &frame, &timeout);
    if (status == AMQP_STATUS_TIMEOUT) return 0;
    check_amqp(status);
    if (frame.frame_type != AMQP_FRAME_METHOD || frame.payload.method.id != AMQP_BASIC_ACK_METHOD)
      throw std::runtime_error("RabbitMQ did not take a message");
    return static_cast<amqp_basic_ack_t*>(frame.payload.method.decoded)->delivery_tag;
  }

  void subscribe(std::uint16_t prefetch) {
    answer(amqp_basic_qos(state(), channel, 0, prefetch, 0));
    answer(amqp_basic_consume(state(), channel, queue_, amqp_empty_bytes, 0, 0, 0, amqp_empty_table));
  }

  // Calls handle(payload) and returns the message's tag, or zero if none comes in time.
  template <typename Handle>
  std::uint64_t receive(std::chrono::microseconds patience, Handle handle) {
    amqp_maybe_release_buffers(state());
    timeval timeout = to_timeval(patience);
    amqp_envelope_t envelope;
    const amqp_rpc_reply_t reply = amqp_consume_message(state(), &envelope, &timeout, 0);
    if (reply.library_error == AMQP_STATUS_TIMEOUT) return 0;
    check_amqp(reply);
    const std::unique_ptr<amqp_envelope_t, void (*)(amqp_envelope_t*)> owner{&envelope,
                                                                             amqp_destroy_envelope};
    handle(
        std::string_view{static_cast<const char*>(envelope.message.body.bytes), envelope.message.body.len});
    return envelope.delivery_tag;
  }

  void ack_up_to(std::uint64_t tag) { check_amqp(amqp_basic_ack(state(), channel, tag, /*multiple=*/1)); }

 private:
  static constexpr amqp_channel_t channel = 1;

  static timeval to_timeval(std::chrono::microseconds time) {
    return {time.count() / 1'000'000, time.count() % 1'000'000};
  }

  amqp_connection_state_t state() const { return state_.get(); }

  template <typename Answer>
  Answer* answer(Answer* result) const {
    check_amqp(amqp_get_rpc_reply(state()));
    return result;
  }

  const bool durable_;
  const amqp_bytes_t queue_ = amqp_cstring_bytes("bench");
  std::unique_ptr<amqp_connection_state_t_, int (*)(amqp_connection_state_t)> state_{amqp_new_connection(),
                                                                                     amqp_destroy_connection};
};

// The node shares no file, port or name server with one that the machine may be running.
inline std::vector<std::string> node_command(const std::string& folder, std::uint16_t port,
                                             const std::string& epmd_port) {
  std::ofstream{folder + "/rabbitmq.conf"} << "listeners.tcp.1 = 127.0.0.1:" << port << '\n';
  std::ofstream{folder + "/plugins"} << "[].\n";
  return {"env", "--chdir", folder, "HOME=" + folder, "ERL_EPMD_ADDRESS=127.0.0.1",
          "ERL_EPMD_PORT=" + epmd_port,
          "ERL_FLAGS=-start_epmd false -kernel inet_dist_use_interface {127,0,0,1}",
          // Idle schedulers would otherwise spin on the cores that the clients need.
          "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS=+sbwt none +sbwtdcpu none +sbwtdio none",
          "RABBITMQ_NODENAME=bench@localhost", fmt::format("RABBITMQ_DIST_PORT={}", free_port()),
          "RABBITMQ_CONF_ENV_FILE=" + folder + "/none", "RABBITMQ_CONFIG_FILE=" + folder + "/rabbitmq.conf",
          "RABBITMQ_ADVANCED_CONFIG_FILE=" + folder + "/none.config",
          "RABBITMQ_ENABLED_PLUGINS_FILE=" + folder + "/plugins", "RABBITMQ_MNESIA_BASE=" + folder + "/data",
          "RABBITMQ_LOG_BASE=" + folder, "RABBITMQ_LOGS=-",
          // With this the script becomes the node, so killing the child kills the node.
          "RABBITMQ_ALLOW_INPUT=1",
          // The script of this name in PATH would change to the service's user and folders.
          "/usr/lib/rabbitmq/bin/rabbitmq-server", "-noinput"};
}

struct Node {
  ScratchFolder folder;
  const std::string epmd_port = std::to_string(free_port());
  ServerProcess epmd{{"epmd", "-d", "-address", "127.0.0.1", "-port", epmd_port}, "epmd running"};
  const std::uint16_t port = free_port();
  ServerProcess process{node_command(folder.path(), port, epmd_port), "Server startup complete"};
};

}  // namespace fairlane::bench::rabbitmq
