#include "server/app/serve.hpp"

#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <cstdio>

#include <fmt/core.h>
#include <boost/asio/io_context.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/signal_set.hpp>
#include <boost/asio/steady_timer.hpp>

#include "common/units.hpp"
#include "server/access/exposure.hpp"
#include "server/app/ready_notice.hpp"
#include "server/app/take_snapshot.hpp"
#include "server/cluster/cluster_catalog.hpp"
#include "server/cluster/member/member_directory.hpp"
#include "server/frontend/grpc/dialer.hpp"
#include "server/frontend/grpc/server.hpp"
#include "server/frontend/http/server.hpp"
#include "server/logging/log.hpp"
#include "server/runtime/shard.hpp"
#include "server/service/catalog/declared_queues.hpp"
#include "server/service/catalog/local_catalog.hpp"
#include "server/storage/io/error.hpp"

namespace fairlane {
namespace {

namespace asio = boost::asio;
using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// The limit on stopping, counted from the end of the grace period. Stopping normally takes milliseconds, but
// freeing a backlog of many gigabytes does not, and a disk may hang.
constexpr auto max_stop_time = 3s;
constexpr auto ack_poll_interval = 10ms;
constexpr auto join_poll_interval = 5ms;

// Each connection takes a descriptor, and the usual soft limit is 1,024.
void raise_descriptor_limit() {
  rlimit limit{};
  if (getrlimit(RLIMIT_NOFILE, &limit) != 0) return;
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

void exit_within(std::chrono::milliseconds time, int status = 0) {
  static volatile std::sig_atomic_t exit_status = 0;
  exit_status = status;
  std::signal(SIGALRM, [](int) { _exit(exit_status); });
  alarm(static_cast<unsigned>(std::chrono::ceil<std::chrono::seconds>(time).count()));
}

// Wires the parts of the broker together. The thread that calls run() handles signals and serves HTTP.
class Application {
 public:
  Application(const config::Settings& settings, const runtime::Plan& plan, access::Security security)
      : settings_(settings),
        security_(std::move(security)),
        broker_(settings, plan.shards, plan.transports.size() + 1),
        calls_(settings, broker_.budget(), security_.policy) {}

  // The broker leaves its cluster before its server stops.
  ~Application() {
    if (cluster_) cluster_->leave();
  }

  absl::Status run(const runtime::Plan& plan) {
    if (broker_.in_cluster()) {
      prepare_cluster();
      catalog_ = cluster::catalog_of(*cluster_);
    } else {
      catalog_ = std::make_unique<service::LocalCatalog>(broker_);
      if (const auto mistake = service::declare_queues(*catalog_))
        return absl::InvalidArgumentError(mistake->message);
    }
    service_.emplace(broker_, *catalog_);
    log::limit_rate();
    const auto http =
        frontend::serve_http(context_, settings_, security_,
                             {[this] { return snapshot(); }, [this] { return open_ && calls_.serving(); }});
    if (!http.ok()) return http.status();
    threads_ = frontend::TransportThreads::create(*service_, calls_, plan.transports, cluster_.get());
    auto grpc = frontend::GrpcServer::start(settings_, calls_, *threads_, security_.tls);
    if (!grpc.ok()) return grpc.status();
    grpc_ = *std::move(grpc);
    http_ = *http;

    if (cluster_) cluster_->start(grpc_->address());
    await_signal();
    open_when_joined();
    context_.run();
    return outcome_;
  }

 private:
  void prepare_cluster() {
    dialer_ = frontend::GrpcDialer::create(settings_);
    const auto failed = [this](const absl::Status& why) { asio::post(context_, [this, why] { fail(why); }); };
    cluster_ = std::make_unique<cluster::Cluster>(
        broker_, security_, *dialer_, cluster::Cluster::Events{[this] { calls_.review_calls(); }, failed});
  }

  void fail(const absl::Status& why) {
    outcome_.Update(why);
    exit_within(max_stop_time, 1);
    context_.stop();
  }

  void open_when_joined() {
    const absl::StatusOr<bool> joined = cluster_ ? cluster_->ready() : true;
    if (!joined.ok()) return fail(joined.status());
    if (!*joined) {
      timer_.expires_after(join_poll_interval);
      return timer_.async_wait([this](const boost::system::error_code& cancelled) {
        if (!cancelled) open_when_joined();
      });
    }
    open_ = true;
    grpc_->open();
    describe_start();
    std::printf("ready grpc=%s http=%s\n", grpc_->address().to_string().c_str(), http_.to_string().c_str());
    std::fflush(stdout);
    send_ready_notice();
  }

  void describe_start() {
    for (std::size_t i = 0; i < broker_.shards().size(); ++i) {
      const runtime::Shard& shard = *broker_.shards()[i];
      log::info("thread_placed", fmt::format("shard {} on node {}: {}", i, shard.place().numa_node,
                                             describe(shard.binding())));
    }
    for (const std::string& exposure : access::exposures(settings_)) log::warn("insecure", exposure);
    if (calls_.connections.max_adopted < settings_.max_connections) {
      log::warn(
          "few_descriptors",
          fmt::format(
              "the limit on open files allows only {} connections; raise it for max_connections to apply",
              calls_.connections.max_adopted));
    }
    if (cluster_) log::info("joined", "this is broker " + quote(cluster_->name()) + " of its cluster");
    log::info("started", fmt::format("fairlaned {} has {} queue(s) in {}, and may use {} of memory",
                                     FAIRLANE_VERSION, queue_count(), settings_.data_dir,
                                     format_size(broker_.budget().memory_limit >> 10 << 10)));
  }

  // A member of a cluster counts the partitions that it has.
  std::size_t queue_count() const {
    return cluster_ ? broker_.list().size()
                    : catalog_->list("", SIZE_MAX, [](std::string_view) { return true; }).size();
  }

  metrics::Snapshot snapshot() {
    const model::Duration uptime = Clock::now() - started_;
    metrics::Snapshot taken = take_snapshot(broker_, calls_);
    taken.reloads_by_result = {{"ok", reloads_}, {"failed", failed_reloads_}};
    taken.uptime = uptime;
    if (cluster_) threads_->describe(taken.cluster.emplace(cluster_->describe()));
    return taken;
  }

  void await_signal() {
    signals_.async_wait([this](const boost::system::error_code&, int number) {
      number == SIGHUP ? reload() : stop();
      await_signal();
    });
  }

  void reload() {
    auto fresh = access::load_security(settings_);
    if (!fresh.ok()) {
      log::error("reload_failed",
                 fmt::format("the old settings stay: {}", std::string(fresh.status().message())));
      ++failed_reloads_;
      return;
    }
    const access::Security old = std::exchange(security_, *std::move(fresh));
    calls_.set_policy(security_.policy);
    if (cluster_) cluster_->set_security(security_);
    if (security_.tls) {
      grpc_->replace_tls(security_.tls);
      // Only a handshake checks a certificate against its authority.
      if (!std::ranges::includes(security_.tls->client_authorities, old.tls->client_authorities))
        calls_.connections.close_all(
            {model::Reason::shutting_down, "the broker trusts other authorities now: connect again"},
            Clock::now());
    }
    calls_.review_calls();
    log::info("reloaded", "the access and TLS files, where there are any, have been read again");
    ++reloads_;
  }

  // A second signal cuts the grace short.
  void stop() {
    if (!open_) return context_.stop();
    if (!calls_.serving()) return end_grace();
    log::info("stopping", "consumers may ack what they hold, and all other calls end");
    exit_within(settings_.shutdown_grace + max_stop_time);
    // Stop deliveries first, or what a client gives back on hearing of the stop could go to another consumer.
    broker_.stop_consumers();
    service_->begin_shutdown();
    calls_.wind_down();
    await_acks(Clock::now() + settings_.shutdown_grace);
  }

  void end_grace() {
    for (const auto& shard : broker_.shards()) shard->revoke_held();
    context_.stop();
  }

  void await_acks(model::Time deadline) {
    if (broker_.stop_consumers() == 0 || Clock::now() >= deadline) return end_grace();
    timer_.expires_after(ack_poll_interval);
    timer_.async_wait([this, deadline](const boost::system::error_code&) { await_acks(deadline); });
  }

  const config::Settings& settings_;
  const model::Time started_ = Clock::now();
  access::Security security_;
  asio::io_context context_{1};
  // Declared before `broker_`, so that a signal during recovery is kept for later.
  asio::signal_set signals_{context_, SIGINT, SIGTERM, SIGHUP};
  asio::steady_timer timer_{context_};
  runtime::Broker broker_;
  frontend::CallRegistry calls_;
  // These two are null for a single broker.
  std::unique_ptr<frontend::GrpcDialer> dialer_;
  std::unique_ptr<cluster::Cluster> cluster_;
  std::unique_ptr<service::Catalog> catalog_;
  std::optional<service::Service> service_;
  std::unique_ptr<frontend::TransportThreads> threads_;
  std::unique_ptr<frontend::GrpcServer> grpc_;
  config::Address http_;
  bool open_ = false;
  absl::Status outcome_;
  std::uint64_t reloads_ = 0;
  std::uint64_t failed_reloads_ = 0;
};

}  // namespace

absl::Status serve(const config::Settings& settings, const runtime::Plan& plan, access::Security security) {
  log::start(settings.log_level, settings.log_format == "json" ? log::Format::json : log::Format::text);
  raise_descriptor_limit();
  std::signal(SIGPIPE, SIG_IGN);
  // A limit on the size of files then shows as a full disk.
  std::signal(SIGXFSZ, SIG_IGN);
  try {
    if (settings.etcd.empty()) cluster::MemberDirectory::check_single(settings);
    return Application(settings, plan, std::move(security)).run(plan);
  } catch (const storage::Error& error) {
    return absl::FailedPreconditionError(error.what());
  }
}

}  // namespace fairlane
