#include <unistd.h>

#include <cstdio>

#include <fmt/core.h>

#include "common/secrets.hpp"
#include "server/access/exposure.hpp"
#include "server/app/offline.hpp"
#include "server/app/serve.hpp"
#include "server/config/load.hpp"
#include "server/frontend/http/probe.hpp"
#include "server/runtime/placement/topology.hpp"
#include "server/service/catalog/declared_queues.hpp"

// Read by jemalloc. Without its background thread, an idle broker would keep the memory of its last backlog.
const char* malloc_conf = "background_thread:true";

namespace fairlane {
namespace {

constexpr int exit_cannot_start = 1;
constexpr int exit_bad_setting = 2;

absl::Status print(const std::string& text) {
  return std::fputs(text.c_str(), stdout) >= 0 && std::fflush(stdout) == 0
             ? absl::OkStatus()
             : absl::UnavailableError("cannot write to standard output");
}

absl::Status print_token() {
  const std::string token = access::new_token();
  return print(fmt::format("token: {}\nhash: {}\n", token, access::format_digest(access::digest_of(token))));
}

absl::Status run(config::Action action, const config::Settings& settings) {
  const auto plan = [&] {
    return runtime::Topology::this_machine().plan(settings.shards, settings.transport_threads);
  };
  if (action == config::Action::print_topology) return print(runtime::describe(plan(), settings.pin));
  if (action == config::Action::probe) return frontend::probe(settings.http);

  if (const auto exposed = access::exposures(settings); !exposed.empty() && !settings.insecure)
    return absl::InvalidArgumentError(exposed.front() +
                                      "; set that up, listen on loopback, or accept it with --insecure");
  auto security = access::load_security(settings);
  if (!security.ok()) return security.status();
  if (action == config::Action::serve) return serve(settings, plan(), *std::move(security));
  if (const auto mistake = service::check_declared_queues(settings))
    return absl::InvalidArgumentError(mistake->message);
  return print("the configuration is ok\n");
}

}  // namespace
}  // namespace fairlane

int main(int argc, char** argv) {
  using namespace fairlane;
  using enum config::Action;
  const auto invocation = config::load_settings(argc, argv, environ);
  if (invocation.ok() && (invocation->action == check || invocation->action == repair))
    return run_offline(invocation->action, invocation->settings);
  const absl::Status status = !invocation.ok()                   ? invocation.status()
                              : invocation->action == print_text ? print(invocation->text)
                              : invocation->action == make_token
                                  ? print_token()
                                  : run(invocation->action, invocation->settings);
  if (status.ok()) return 0;
  fmt::print(stderr, "fairlaned: {}\n", without_tokens(std::string(status.message())));
  return absl::IsInvalidArgument(status) ? exit_bad_setting : exit_cannot_start;
}
