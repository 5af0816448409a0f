// For the files that drive gRPC.
#pragma once

#include <map>
#include <memory>
#include <string>

#include <grpcpp/channel.h>

#include "server/access/tls_files.hpp"
#include "server/config/settings.hpp"

namespace fairlane::frontend {

// The connections that the broker opens, to other brokers and to etcd. One thread at a time may use it.
class Channels {
 public:
  explicit Channels(const config::Settings& settings) : settings_(settings) {}

  // Each `user` has a connection of its own. One that has failed is made anew, without gRPC's backoff.
  std::shared_ptr<grpc::Channel> get(const std::string& address,
                                     const std::shared_ptr<const access::TlsClient>& tls,
                                     const std::string& user = "");
  void drop(const std::string& address) { entries_.erase({address, ""}); }

 private:
  struct Entry {
    std::shared_ptr<grpc::Channel> channel;
    std::shared_ptr<const access::TlsClient> tls;
    model::Time used_at;
  };

  std::shared_ptr<grpc::Channel> dial(const std::string& address, const access::TlsClient* tls,
                                      bool pings) const;

  const config::Settings& settings_;
  std::map<std::pair<std::string, std::string>, Entry> entries_;
  model::Time next_sweep_;
};

// gRPC puts the system's words for a failed connect at the end of a long sentence.
std::string cause_of(const grpc::Status& status);

}  // namespace fairlane::frontend
