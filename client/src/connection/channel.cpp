#include "client/src/connection/channel.hpp"

#include <fmt/core.h>
#include <grpc/grpc.h>
#include <grpcpp/alarm.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/generic/generic_stub.h>

#include <array>
#include <atomic>
#include <deque>
#include <map>
#include <mutex>
#include <optional>
#include <tuple>

#include "client/src/base/fork.hpp"
#include "client/src/connection/proxy_answer.hpp"
#include "client/src/security/tls_files.hpp"
#include "common/compat/channel_arguments.hpp"
#include "common/compat/status_text.hpp"
#include "common/secrets.hpp"
#include "common/text.hpp"

namespace fairlane::detail {
namespace {

using Kind = Channel::Event::Kind;

struct Call {
  grpc::ClientContext context;
  std::unique_ptr<grpc::GenericClientAsyncReaderWriter> stream;
  grpc::ByteBuffer response;
  grpc::Status status;
  bool opened = false;
  // Set if this is a call to Locate, which is hidden from the channel's owner.
  std::string locate_request;
};

// A broker takes up to five seconds to answer for a queue that is moving to another broker.
constexpr std::chrono::seconds locate_time{8};
constexpr std::chrono::milliseconds proxy_answer_time{100};

// A completion's tag points at the kind of event that it normally becomes.
template <Kind kind>
void* tag() {
  static Kind value = kind;
  return &value;
}

// gRPC reads it as a URI, in which a path's characters could mean something else.
std::string target_of(const std::string& server) {
  const std::optional<std::string_view> path = socket_path(server);
  if (!path) return "dns:///" + server;
  std::string target = "unix:";
  for (const char c : *path) target += fmt::format("%{:02X}", static_cast<unsigned char>(c));
  return target;
}

Result<std::shared_ptr<grpc::Channel>> dial(const std::string& server, const std::optional<TlsOptions>& tls,
                                            bool has_several_servers) {
  grpc::ChannelArguments arguments;
  // The time for a connect, which is otherwise 20 s.
  if (has_several_servers) arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, 2'000);
  // Otherwise channels with equal arguments share one connection.
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  // Only the producer knows what is safe to send again.
  arguments.SetInt(GRPC_ARG_ENABLE_RETRIES, 0);
  // The environment's web proxy is not meant for a broker.
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  // The broker's message limit is a setting, and whatever it accepted must be receivable.
  arguments.SetMaxReceiveMessageSize(-1);
  // A response then arrives in a few large slices, and not in one for each 16 KiB.
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_FRAME_SIZE, 1 << 20);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 10'000);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 10'000);
  arguments.SetInt(compat::ping_timeout_ms, 10'000);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  arguments.SetUserAgentPrefix("fairlane-cpp/" FAIRLANE_VERSION);
  std::shared_ptr<grpc::ChannelCredentials> credentials = grpc::InsecureChannelCredentials();
  if (tls) {
    const Result<TlsFiles> files = load_tls_files(*tls);
    if (!files.ok()) return files.status();
    credentials = grpc::SslCredentials({.pem_root_certs = files->authorities,
                                        .pem_private_key = files->key,
                                        .pem_cert_chain = files->certificate});
    const std::string& name = tls->server_name;
    // gRPC reads it as HOST:PORT.
    if (!name.empty())
      arguments.SetSslTargetNameOverride(name.find(':') == name.npos ? name : "[" + name + "]");
  }
  return grpc::CreateCustomChannel(target_of(server), credentials, arguments);
}

// Copies only a response that arrived in pieces.
Bytes flatten(grpc::ByteBuffer& buffer) {
  auto slice = std::make_shared<grpc::Slice>();
  if (!buffer.TrySingleSlice(slice.get()).ok() && !buffer.DumpToSingleSlice(slice.get()).ok()) return {};
  buffer.Clear();
  return {slice, {reinterpret_cast<const char*>(slice->begin()), slice->size()}};
}

std::string value_in(const std::multimap<grpc::string_ref, grpc::string_ref>& metadata, const char* name) {
  const auto found = metadata.find(name);
  return found == metadata.end() ? std::string() : std::string(found->second.data(), found->second.size());
}

gpr_timespec to_timespec(Time deadline) {
  if (deadline == never) return gpr_inf_future(GPR_CLOCK_MONOTONIC);
  if (deadline == at_once) return gpr_inf_past(GPR_CLOCK_MONOTONIC);
  return gpr_time_from_nanos(std::chrono::nanoseconds(deadline - Clock::now()).count(), GPR_TIMESPAN);
}

}  // namespace

struct Channel::Impl {
  Impl(const ConnectionOptions& options, const Destination& destination) : locator(options, destination) {}

  GrpcUse use;
  BrokerLocator locator;
  std::string method;
  // The address of the current connection.
  std::string server;
  std::string client;
  std::string token;
  std::optional<TlsOptions> tls;
  grpc::CompletionQueue completions;
  // Replaced when it is not ready, as gRPC would reconnect with the certificates that it has.
  std::shared_ptr<grpc::Channel> connection;
  std::shared_ptr<Call> call;
  // The result of a call that could not be started.
  std::optional<CallResult> start_failure;
  // Operations of the call that have yet to complete.
  std::atomic<int> pending = 0;
  // The last call met a proxy's HTTP error, and gRPC lost its status because it interrupted a write.
  bool lost_http_status = false;

  std::mutex alarm_mutex;
  grpc::Alarm alarm;
  bool alarm_set = false;
  // Completions that write_concurrently() took from gRPC but that belong to the owner. The alarm is set while
  // there are any.
  struct Completion {
    void* tag = nullptr;
    bool ok = false;
  };
  std::deque<Completion> deferred_completions;

  Call& start_operation() {
    ++pending;
    return *call;
  }

  void set_alarm(const std::lock_guard<std::mutex>&) {
    if (!std::exchange(alarm_set, true)) alarm.Set(&completions, to_timespec(at_once), tag<Kind::none>());
  }

  // Returns nothing if the deadline passes.
  std::optional<Completion> take(Time deadline) {
    Completion next;
    if (completions.AsyncNext(&next.tag, &next.ok, to_timespec(deadline)) != grpc::CompletionQueue::GOT_EVENT)
      return std::nullopt;
    if (next.tag != tag<Kind::none>()) return next;
    const std::lock_guard lock(alarm_mutex);
    alarm_set = false;
    if (deferred_completions.empty()) return next;
    next = deferred_completions.front();
    deferred_completions.pop_front();
    // Set the alarm again for the next deferred completion, or for a wake() that shared this alarm.
    set_alarm(lock);
    return next;
  }

  // Returns whether it swallowed a wake-up.
  bool drop_call() {
    bool woken = false;
    if (call) call->context.TryCancel();
    while (pending > 0) {
      if (take(never)->tag == tag<Kind::none>()) {
        woken = true;
      } else {
        --pending;
      }
    }
    call.reset();
    start_failure.reset();
    return woken;
  }

  void start_call(BrokerLocator::Target target) {
    if (drop_call()) set_alarm(std::lock_guard(alarm_mutex));
    if (!connected() || target.address != server) {
      const Result<std::shared_ptr<grpc::Channel>> dialled =
          dial(target.address, tls, locator.has_several_servers());
      if (!dialled.ok()) {
        start_failure = CallResult{{Code::unavailable, dialled.status().message()}, {}, true};
        return;
      }
      connection = *dialled;
      server = std::move(target.address);
    }
    call = std::make_shared<Call>();
    grpc::ClientContext& context = start_operation().context;
    if (!client.empty()) context.AddMetadata("fairlane-client", client);
    if (!token.empty()) context.AddMetadata("authorization", "Bearer " + token);
    // A partition then gets only the requests that have messages for it.
    if (method.ends_with("/PublishStream")) context.AddMetadata("fairlane-resends", "in-order");
    call->locate_request = std::move(target.locate_request);
    if (!call->locate_request.empty()) context.set_deadline(to_timespec(Clock::now() + locate_time));
    call->stream =
        grpc::GenericStub(connection)
            .PrepareCall(&context, call->locate_request.empty() ? method : "/fairlane.v1.Broker/Locate",
                         &completions);
    call->stream->StartCall(tag<Kind::opened>());
  }

  bool connected() const { return connection && connection->GetState(false) == GRPC_CHANNEL_READY; }

  // Returns true if the event was part of locating the broker, and so is hidden from the owner.
  bool advance_locator(const Event& event) {
    if (event.kind == Kind::none) return false;
    if (event.kind == Kind::ended) {
      std::optional<BrokerLocator::Target> target = locator.next(event.result);
      if (!target) return false;
      start_call(*std::move(target));
      return true;
    }
    if (call->locate_request.empty()) return false;
    if (event.kind == Kind::opened) {
      const grpc::Slice request(call->locate_request);
      start_operation().stream->WriteLast(grpc::ByteBuffer(&request, 1), {}, tag<Kind::written>());
    }
    if (event.kind == Kind::received) locator.answered(event.response.view);
    if (event.kind == Kind::answered || event.kind == Kind::received)
      start_operation().stream->Read(&call->response, tag<Kind::received>());
    return true;
  }

  // Gives a proxy a moment to refuse a new call before anything is written, so that gRPC keeps its status.
  // Returns whether it did. A broker says nothing before the first request.
  bool refused_before_writing() {
    const std::optional<Completion> early = take(Clock::now() + proxy_answer_time);
    if (!early) return false;
    if (early->tag == tag<Kind::none>()) {
      set_alarm(std::lock_guard(alarm_mutex));
      return false;
    }
    --pending;
    start_operation().stream->Finish(&call->status, tag<Kind::ended>());
    return true;
  }

  // Returns nothing if the completion is an intermediate step that produces no event.
  std::optional<Event> complete(Kind kind, bool ok) {
    if (kind == Kind::none) return Event{};
    --pending;
    if (!ok && (kind == Kind::opened || kind == Kind::received)) {
      start_operation().stream->Finish(&call->status, tag<Kind::ended>());
      return std::nullopt;
    }
    Event event{kind};
    if (kind == Kind::opened) {
      call->opened = true;
      start_operation().stream->ReadInitialMetadata(tag<Kind::answered>());
      if (std::exchange(lost_http_status, false) && refused_before_writing()) return std::nullopt;
    }
    if (kind == Kind::received) event.response = flatten(call->response);
    if (kind == Kind::ended) {
      event.result = result();
      lost_http_status = event.result.lacks_http_status;
    }
    return event;
  }

  CallResult result() const {
    const auto code = static_cast<Code>(call->status.error_code());
    const std::string& message = call->status.error_message();
    std::string reason = value_in(call->context.GetServerTrailingMetadata(), "fairlane-reason");
    if (reason.empty() && compat::has_lost_http_status(message)) {
      const std::string cause =
          fmt::format("a proxy at {} answered with an HTTP error: its log should say why", server);
      return {.status = {Code::unavailable, cause}, .from_proxy = true, .lacks_http_status = true};
    }
    if (const auto cause = reason.empty() ? explain_proxy_answer(message, server) : std::nullopt) {
      const CallResult as_reported{{code, *cause}};
      return as_reported.is_outage() ? CallResult{.status = {Code::unavailable, *cause}, .from_proxy = true}
                                     : as_reported;
    }
    return {{code, printable(without_tokens(message, token)) + advice_for(code)},
            std::move(reason),
            !call->opened};
  }

  // The advice is added here because only the client knows which credentials it sent and where they are set.
  const char* advice_for(Code code) const {
    if (code == Code::permission_denied) return "; rights are granted in the broker's access file";
    if (code != Code::unauthenticated) return "";
    if (!token.empty()) return "; check that the token's hash is in the broker's access file";
    if (tls && !tls->certificate_file.empty()) {
      return "; check that the certificate's name is in the broker's access file, or give a token";
    }
    return "; give a token (--token-file or FAIRLANE_TOKEN)";
  }
};

Channel::Channel(const ConnectionOptions& options, const Destination& destination)
    : impl_(std::make_unique<Impl>(options, destination)) {
  impl_->client = options.client;
  impl_->tls = options.tls;
  if (const Result<std::string> token = parse_token(options.token, {}); token.ok()) impl_->token = *token;
}

Channel::~Channel() {
  if (grpc_is_inherited()) {
    std::ignore = impl_.release();
    return;
  }
  impl_->drop_call();
  impl_->completions.Shutdown();
  void* completed = nullptr;
  for (bool ok = false; impl_->completions.Next(&completed, &ok);) {
  }
}

void Channel::open(const std::string& method) {
  impl_->method = method;
  const bool reuse_connection = impl_->connected() && (!impl_->call || impl_->call->locate_request.empty());
  impl_->start_call(reuse_connection ? BrokerLocator::Target{impl_->server} : impl_->locator.first());
}

void Channel::read() { impl_->start_operation().stream->Read(&impl_->call->response, tag<Kind::received>()); }

void Channel::write(const Bytes& body, std::string_view tail) {
  // The owner may see the completion and drop the call before Write() has returned here.
  const std::shared_ptr<Call> call = impl_->call;
  const auto release = [](void* held) { delete static_cast<Bytes*>(held); };
  const std::array slices{
      grpc::Slice(const_cast<char*>(body.view.data()), body.view.size(), release, new Bytes(body)),
      tail.empty() ? grpc::Slice() : grpc::Slice(tail.data(), tail.size())};
  impl_->start_operation().stream->Write(grpc::ByteBuffer(slices.data(), tail.empty() ? 1 : 2),
                                         tag<Kind::written>());
}

// gRPC can hand a thread the first completion that the thread itself causes. That is nearly always the
// completion of the write.
bool Channel::write_concurrently(const Bytes& body, std::string_view tail) {
  grpc_completion_queue_thread_local_cache_init(impl_->completions.cq());
  write(body, tail);
  Impl::Completion caught;
  int ok = 0;
  if (grpc_completion_queue_thread_local_cache_flush(impl_->completions.cq(), &caught.tag, &ok) == 0)
    return false;
  caught.ok = ok != 0;
  if (!static_cast<grpc::internal::CompletionQueueTag*>(caught.tag)->FinalizeResult(&caught.tag, &caught.ok))
    return false;
  if (caught.tag == tag<Kind::written>()) {
    --impl_->pending;
    return true;
  }
  const std::lock_guard lock(impl_->alarm_mutex);
  if (caught.tag == tag<Kind::none>()) {
    impl_->alarm_set = false;
  } else {
    impl_->deferred_completions.push_back(caught);
  }
  impl_->set_alarm(lock);
  return false;
}

void Channel::half_close() { impl_->start_operation().stream->WritesDone(tag<Kind::written>()); }

void Channel::cancel() {
  if (impl_->call) impl_->call->context.TryCancel();
}

void Channel::disconnect() {
  if (impl_->drop_call()) wake();
  impl_->connection.reset();
}

std::string Channel::metadata(const char* name) const {
  return value_in(impl_->call->context.GetServerInitialMetadata(), name);
}

Channel::Event Channel::next(Time deadline) {
  while (!impl_->start_failure) {
    const auto completion = impl_->take(deadline);
    if (!completion) return {};
    auto event = impl_->complete(*static_cast<Kind*>(completion->tag), completion->ok);
    if (event && !impl_->advance_locator(*event)) return std::move(*event);
  }
  return {Kind::ended, {}, *std::exchange(impl_->start_failure, {})};
}

void Channel::wake() { impl_->set_alarm(std::lock_guard(impl_->alarm_mutex)); }

}  // namespace fairlane::detail
