#include "client/src/security/tls_files.hpp"

#include <fmt/core.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>

#include <cstdlib>
#include <vector>

#include "client/src/security/credentials.hpp"
#include "common/secrets.hpp"
#include "common/text.hpp"

namespace fairlane::detail {
namespace {

using Certificates = std::vector<std::shared_ptr<X509>>;

struct PemFile {
  const char* role;
  std::string path;

  Status mistake(std::string_view what) const {
    // OpenSSL's errors are kept for each thread, and gRPC would take these for its own.
    ERR_clear_error();
    // A variable meant for the path may have been given the file's contents.
    if (path.find("-----BEGIN") != std::string::npos) {
      return {Code::invalid_argument, fmt::format("the {} is given as PEM text: give its path", role)};
    }
    return {Code::invalid_argument,
            fmt::format("the {} {} {}", role, quote(without_tokens(path), 400), what)};
  }

  Status refused_by_openssl() const {
    const char* const reason = ERR_reason_error_string(ERR_peek_last_error());
    return mistake(fmt::format("cannot be used: {}", reason == nullptr ? "OpenSSL refuses it" : reason));
  }

  Status read(std::string& pem) const {
    Result<std::string> text = read_secret_file(path);
    if (!text.ok()) return mistake(text.status().message());
    pem = *std::move(text);
    return {};
  }
};

std::shared_ptr<BIO> reader_of(const std::string& pem) {
  return {BIO_new_mem_buf(pem.data(), static_cast<int>(pem.size())), BIO_free};
}

// Otherwise OpenSSL asks the terminal.
int no_passphrase(char*, int, int, void*) { return -1; }

Result<Certificates> read_certificates(const PemFile& file, std::string& pem) {
  if (Status unread = file.read(pem); !unread.ok()) return unread;
  const std::shared_ptr<BIO> reader = reader_of(pem);
  Certificates certificates;
  while (X509* const next = PEM_read_bio_X509_AUX(reader.get(), nullptr, no_passphrase, nullptr)) {
    certificates.emplace_back(next, X509_free);
  }
  if (ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE) {
    return file.mistake(fmt::format("is damaged at certificate {}", certificates.size() + 1));
  }
  if (certificates.empty()) return file.mistake("has no PEM certificate (-----BEGIN CERTIFICATE-----)");
  ERR_clear_error();
  return certificates;
}

// OpenSSL and gRPC each have a variable that moves the system's roots. Both must trust the same here.
std::string authorities_path(const TlsOptions& options) {
  if (!options.ca_file.empty()) return options.ca_file;
  for (const char* name : {"GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", "SSL_CERT_FILE"}) {
    if (const char* path = std::getenv(name); path != nullptr && *path != '\0') return path;
  }
  return {};
}

Status load_authorities(const PemFile& file, TlsFiles& files) {
  const Result<Certificates> authorities = read_certificates(file, files.authorities);
  if (!authorities.ok()) return authorities.status();
  for (const auto& authority : *authorities) {
    X509_STORE_add_cert(SSL_CTX_get_cert_store(files.context.get()), authority.get());
  }
  return {};
}

Status load_identity(const PemFile& certificate_file, const PemFile& key_file, TlsFiles& files) {
  const Result<Certificates> chain = read_certificates(certificate_file, files.certificate);
  if (!chain.ok()) return chain.status();
  if (Status unread = key_file.read(files.key); !unread.ok()) return unread;
  const std::shared_ptr<EVP_PKEY> key(
      PEM_read_bio_PrivateKey(reader_of(files.key).get(), nullptr, no_passphrase, nullptr), EVP_PKEY_free);
  if (!key) {
    return key_file.mistake(files.key.find("ENCRYPTED") == std::string::npos
                                ? "has no PEM private key (-----BEGIN PRIVATE KEY-----)"
                                : "is encrypted: remove the passphrase with `openssl pkey`");
  }
  if (X509_check_private_key(chain->front().get(), key.get()) != 1) {
    return key_file.mistake("does not belong to the first certificate of " +
                            quote(certificate_file.path, 400));
  }
  SSL_CTX* const context = files.context.get();
  bool taken = SSL_CTX_use_certificate(context, chain->front().get()) == 1 &&
               SSL_CTX_use_PrivateKey(context, key.get()) == 1;
  for (std::size_t i = 1; taken && i < chain->size(); ++i) {
    taken = SSL_CTX_add1_chain_cert(context, (*chain)[i].get()) == 1;
  }
  return taken ? Status() : certificate_file.refused_by_openssl();
}

}  // namespace

Result<TlsFiles> load_tls_files(const TlsOptions& options) {
  TlsFiles files{.context = {SSL_CTX_new(TLS_client_method()), SSL_CTX_free}};
  if (!files.context) return Status(Code::internal, "OpenSSL cannot start: check its configuration");
  Status status;
  if (const std::string path = authorities_path(options); !path.empty()) {
    status = load_authorities({"CA file", path}, files);
  }
  if (status.ok() && !options.certificate_file.empty()) {
    status =
        load_identity({"certificate file", options.certificate_file}, {"key file", options.key_file}, files);
  }
  if (!status.ok()) return status;
  ERR_clear_error();
  return files;
}

}  // namespace fairlane::detail
