// A NATS server, and libnats with owners and exceptions.
#pragma once

#include <nats/nats.h>

#include <memory>
#include <stdexcept>

#include "tests/bench/brokers/run.hpp"
#include "tests/bench/brokers/scratch.hpp"
#include "tests/bench/brokers/server_process.hpp"

namespace fairlane::bench::nats {

inline constexpr const char* subject = "b";
inline constexpr const char* stream_name = "B";

inline void check(natsStatus status) {
  if (status == NATS_OK) return;
  const char* detail = nats_GetLastError(nullptr);
  throw std::runtime_error(detail != nullptr ? detail : natsStatus_GetText(status));
}

template <typename T>
using Owned = std::unique_ptr<T, void (*)(T*)>;

// Calls one of libnats's constructors, which all return their object through the first argument.
template <typename T, typename Create, typename... Arguments>
Owned<T> make(void (*destroy)(T*), Create create, Arguments... arguments) {
  T* object = nullptr;
  check(create(&object, arguments...));
  return {object, destroy};
}

inline std::string_view payload_of(const natsMsg* message) {
  return {natsMsg_GetData(message), static_cast<std::size_t>(natsMsg_GetDataLength(message))};
}

class Server : private ScratchFolder, public ServerProcess {
 public:
  // Go collects garbage less often with a larger GOGC, which trades memory for speed.
  explicit Server(const std::string& port = std::to_string(free_port()))
      : ServerProcess({"env", "GOGC=400", "nats-server", "--addr", "127.0.0.1", "--port", port, "--jetstream",
                       "--store_dir", path()},
                      "Server is ready"),
        url_("nats://127.0.0.1:" + port) {}

  // For a connection to it.
  Owned<natsOptions> options() const {
    auto options = make(natsOptions_Destroy, natsOptions_Create);
    check(natsOptions_SetURL(options.get(), url_.c_str()));
    check(natsOptions_SetAllowReconnect(options.get(), false));
    return options;
  }

 private:
  const std::string url_;
};

inline void add_work_queue(jsCtx* context, Medium medium) {
  const char* subjects = subject;
  jsStreamConfig stream;
  jsStreamConfig_Init(&stream);
  stream.Name = stream_name;
  stream.Subjects = &subjects;
  stream.SubjectsLen = 1;
  stream.Retention = js_WorkQueuePolicy;
  stream.Storage = medium == Medium::disk ? js_FileStorage : js_MemoryStorage;
  check(js_AddStream(nullptr, context, &stream, nullptr, nullptr));
}

inline std::uint64_t stored_messages(jsCtx* context) {
  return make(jsStreamInfo_Destroy, js_GetStreamInfo, context, stream_name, nullptr, nullptr)->State.Msgs;
}

}  // namespace fairlane::bench::nats
