#include "server/access/security.hpp"

#include <absl/strings/str_split.h>

#include "common/text.hpp"
#include "common/text_file.hpp"
#include "server/access/access_file.hpp"

namespace fairlane::access {
namespace {

absl::Status load_cluster_files(const config::Settings& settings, Security& security) {
  if (security.tls) {
    const bool mutual = !settings.tls_client_ca.empty();
    auto client =
        read_tls_client(settings.peer_tls_ca.empty() ? settings.tls_client_ca : settings.peer_tls_ca,
                        mutual ? settings.tls_certificate : "", settings.tls_key);
    if (!client.ok()) return client.status();
    security.to_peers = std::make_shared<TlsClient>(*std::move(client));
  }
  if (!settings.etcd_tls_ca.empty()) {
    auto client = read_tls_client(settings.etcd_tls_ca, settings.etcd_tls_certificate, settings.etcd_tls_key);
    if (!client.ok()) return client.status();
    security.to_etcd = std::make_shared<TlsClient>(*std::move(client));
  }
  if (settings.etcd_password_file.empty()) return absl::OkStatus();
  const auto text = read_text_file(settings.etcd_password_file, Secrecy::secret);
  if (!text.ok()) return text.status();
  // Spaces within its line are part of it.
  const std::vector<std::string> lines = absl::StrSplit(*text, '\n', absl::SkipWhitespace());
  if (lines.size() == 1) {
    security.etcd_password = lines.front();
    return absl::OkStatus();
  }
  return absl::InvalidArgumentError(printable(settings.etcd_password_file) +
                                    ": expected one line, with the password alone");
}

}  // namespace

absl::StatusOr<Security> load_security(const config::Settings& settings) {
  Security security{Policy::open()};
  if (!settings.access_file.empty()) {
    const auto text = read_text_file(settings.access_file, Secrecy::secret);
    if (!text.ok()) return text.status();
    auto policy = parse_access_file(settings.access_file, *text);
    if (!policy.ok()) return policy.status();
    security.policy = *std::move(policy);
  }
  if (!settings.tls_certificate.empty()) {
    auto files = read_tls_files(settings);
    if (!files.ok()) return files.status();
    security.tls = std::make_shared<TlsFiles>(*std::move(files));
  }
  if (settings.etcd.empty()) return security;
  if (absl::Status status = load_cluster_files(settings, security); !status.ok()) return status;
  return security;
}

}  // namespace fairlane::access
