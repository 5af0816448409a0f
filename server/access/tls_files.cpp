#include "server/access/tls_files.hpp"

#include <vector>

#include <fmt/core.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

#include "common/text.hpp"
#include "common/text_file.hpp"

namespace fairlane::access {
namespace {

template <auto release>
struct Release {
  void operator()(auto* object) const { release(object); }
};
using Bio = std::unique_ptr<BIO, Release<BIO_free>>;
using Certificate = std::unique_ptr<X509, Release<X509_free>>;
using Key = std::unique_ptr<EVP_PKEY, Release<EVP_PKEY_free>>;

absl::Status unusable(const std::string& path, std::string_view why) {
  ERR_clear_error();
  return absl::InvalidArgumentError(fmt::format("{}: {}", printable(path), why));
}

std::string openssl_reason() {
  const char* reason = ERR_reason_error_string(ERR_peek_last_error());
  return reason != nullptr ? reason : "OpenSSL gives no reason";
}

// OpenSSL would otherwise ask on the terminal.
int no_password(char*, int, int, void*) { return -1; }

template <class Write>
std::string pem_of(Write write) {
  const Bio out(BIO_new(BIO_s_mem()));
  write(out.get());
  char* bytes = nullptr;
  const long size = BIO_get_mem_data(out.get(), &bytes);
  return {bytes, static_cast<std::size_t>(size)};
}

std::string pem_of_certificate(const Certificate& certificate) {
  return pem_of([&](BIO* out) { PEM_write_bio_X509(out, certificate.get()); });
}

absl::StatusOr<std::vector<Certificate>> read_certificates(const std::string& path) {
  const auto text = read_text_file(path, Secrecy::secret);
  if (!text.ok()) return text.status();
  const Bio in(BIO_new_mem_buf(text->data(), static_cast<int>(text->size())));
  std::vector<Certificate> certificates;
  while (X509* next = PEM_read_bio_X509(in.get(), nullptr, no_password, nullptr))
    certificates.emplace_back(next);
  if (ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE && !text->empty())
    return unusable(path,
                    fmt::format("certificate {} is damaged ({})", certificates.size() + 1, openssl_reason()));
  if (certificates.empty())
    return unusable(path, "has no certificate in PEM, which starts with -----BEGIN CERTIFICATE-----");
  ERR_clear_error();
  return certificates;
}

absl::StatusOr<Key> read_key(const std::string& path) {
  const auto text = read_text_file(path, Secrecy::secret);
  if (!text.ok()) return text.status();
  const Bio in(BIO_new_mem_buf(text->data(), static_cast<int>(text->size())));
  Key key(PEM_read_bio_PrivateKey(in.get(), nullptr, no_password, nullptr));
  if (key) return key;
  return unusable(path, text->find("ENCRYPTED") != std::string::npos
                            ? "the private key has a passphrase; `openssl pkey` writes it without"
                            : "has no private key in PEM");
}

absl::StatusOr<TlsFiles> read_identity(const std::string& path, const std::string& key_path) {
  const auto chain = read_certificates(path);
  if (!chain.ok()) return chain.status();
  const auto key = read_key(key_path);
  if (!key.ok()) return key.status();
  X509* const own = chain->front().get();
  if (X509_check_private_key(own, key->get()) != 1)
    return unusable(key_path, "the key does not match the first certificate in " + printable(path));
  if (X509_cmp_current_time(X509_get0_notAfter(own)) < 0)
    return unusable(path, "the certificate has expired");

  TlsFiles files{.context = {SSL_CTX_new(TLS_server_method()), SSL_CTX_free}};
  SSL_CTX* const context = files.context.get();
  bool accepted = SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION) == 1 &&
                  SSL_CTX_use_certificate(context, own) == 1 &&
                  SSL_CTX_use_PrivateKey(context, key->get()) == 1;
  for (const Certificate& certificate : *chain) {
    accepted =
        accepted && (certificate.get() == own || SSL_CTX_add1_chain_cert(context, certificate.get()) == 1);
    files.certificates += pem_of_certificate(certificate);
  }
  if (!accepted) return unusable(path, "cannot be used for TLS: " + openssl_reason());
  files.key = pem_of(
      [&](BIO* out) { PEM_write_bio_PrivateKey(out, key->get(), nullptr, nullptr, 0, nullptr, nullptr); });
  return files;
}

}  // namespace

absl::StatusOr<TlsFiles> read_tls_files(const config::Settings& settings) {
  absl::StatusOr<TlsFiles> files = read_identity(settings.tls_certificate, settings.tls_key);
  if (!files.ok() || settings.tls_client_ca.empty()) return files;
  const auto authorities = read_certificates(settings.tls_client_ca);
  if (!authorities.ok()) return authorities.status();
  for (const Certificate& authority : *authorities)
    files->client_authorities.insert(pem_of_certificate(authority));
  return files;
}

absl::StatusOr<TlsClient> read_tls_client(const std::string& authorities, const std::string& certificate,
                                          const std::string& key) {
  TlsClient client;
  if (!authorities.empty()) {
    const auto trusted = read_certificates(authorities);
    if (!trusted.ok()) return trusted.status();
    for (const Certificate& authority : *trusted) client.authorities += pem_of_certificate(authority);
  }
  if (certificate.empty()) return client;
  const absl::StatusOr<TlsFiles> own = read_identity(certificate, key);
  if (!own.ok()) return own.status();
  client.certificates = own->certificates;
  client.key = own->key;
  return client;
}

}  // namespace fairlane::access
