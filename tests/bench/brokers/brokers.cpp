#include "tests/bench/brokers/brokers.hpp"

#include <fmt/format.h>

namespace fairlane::bench {

Brokers::Brokers(const Run& run, const std::string& folder) : route_(run.route) {
  if (route_.empty()) {
    brokers_.emplace_back(run.broker, folder, run.mode == "unix" ? Socket::unix_domain : Socket::tcp);
    return;
  }
  const std::string etcd = fmt::format("127.0.0.1:{}", free_port());
  const std::string peer = fmt::format("http://127.0.0.1:{}", free_port());
  etcd_.emplace(std::vector<std::string>{"etcd", "--data-dir", folder + "/etcd", "--listen-client-urls",
                                         "http://" + etcd, "--advertise-client-urls", "http://" + etcd,
                                         "--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer,
                                         "--initial-cluster", "default=" + peer},
                "ready to serve client requests");
  // Of brokers with equal loads, the first by name gets a new queue.
  for (const char* name : {"a", "b", "c"})
    brokers_.emplace_back(run.broker, fmt::format("{}/{}", folder, name), Socket::tcp,
                          std::vector<std::string>{"--etcd", etcd, "--broker-name", name});
}

ConnectionOptions Brokers::connection(const std::string& client) const {
  ConnectionOptions options = brokers_[route_ == "forwarded" ? 1 : 0].connection(client);
  for (std::size_t i = 1; route_ == "partitioned" && i < brokers_.size(); ++i)
    options.server += "," + brokers_[i].connection().server;
  return options;
}

void Brokers::create_queue(Storage storage) const {
  brokers_.back().create_queue(storage, Ordering::per_source, route_ == "partitioned" ? 3 : 1);
}

Seconds Brokers::cpu_time() const {
  Seconds total = etcd_ ? etcd_->cpu_time() : Seconds();
  for (const Fairlaned& broker : brokers_) total += broker.cpu_time();
  return total;
}

std::string Brokers::counts() const {
  std::string members;
  for (const char* name : {"etcd_requests", "forwarded_requests"}) {
    double total = 0;
    for (const Fairlaned& broker : brokers_)
      total += etcd_ ? broker.metric(fmt::format("fairlane_cluster_{}_total", name)) : 0;
    if (etcd_) members += fmt::format(R"(, "{}": {})", name, total);
  }
  return members;
}

}  // namespace fairlane::bench
