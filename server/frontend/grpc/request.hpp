// For the files that drive gRPC: what a call brings in.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include <fmt/core.h>
#include <grpc/byte_buffer.h>
#include <grpc/grpc_security_constants.h>
#include <grpcpp/server_context.h>

#include "server/cluster/base/dialer.hpp"
#include "server/frontend/grpc/calls/call.hpp"
#include "server/wire/inflate.hpp"

namespace fairlane::frontend {

// As it was on the wire. grpc::ByteBuffer would hide whether it is compressed.
struct RawRequest {
  std::unique_ptr<grpc_byte_buffer, void (*)(grpc_byte_buffer*)> bytes{nullptr, grpc_byte_buffer_destroy};
};

}  // namespace fairlane::frontend

template <>
class grpc::SerializationTraits<fairlane::frontend::RawRequest> {
 public:
  // NOLINTNEXTLINE(readability-identifier-naming): gRPC calls it.
  static Status Deserialize(grpc_byte_buffer* bytes, fairlane::frontend::RawRequest* request) {
    request->bytes.reset(bytes);
    return Status::OK;
  }
};

namespace fairlane::frontend {

inline Introduction introduce(const grpc::ServerContext& context, bool with_certificate) {
  // As HTTP/2 counts a header.
  constexpr std::size_t bytes_per_header = 32;
  Introduction seen{context.peer()};
  for (const auto& [name, text] : context.client_metadata()) {
    const std::string_view value(text.data(), text.size());
    seen.header_bytes += name.size() + value.size() + bytes_per_header;
    if (name == "fairlane-client" && !seen.client_header) seen.client_header = value;
    if (name == cluster::forwarding_header) seen.forwarding = value;
    if (name == "fairlane-resends") seen.resends_in_order = value == "in-order";
    if (name.starts_with("x-forwarded-") || name == "forwarded" || name == "via" || name == "x-real-ip" ||
        (name == "user-agent" && value.starts_with("fairlane-")))
      seen.drop_when_silent = true;
    // Of two, neither counts: a proxy may have judged by the other.
    if (name == "authorization")
      seen.credentials.token = access::digest_of(seen.credentials.token ? "" : access::bearer_token(value));
  }
  const auto tls = with_certificate ? context.auth_context() : nullptr;
  if (!tls) return seen;
  for (const char* property :
       {GRPC_X509_CN_PROPERTY_NAME, GRPC_PEER_URI_PROPERTY_NAME, GRPC_PEER_DNS_PROPERTY_NAME}) {
    for (const grpc::string_ref& name : tls->FindPropertyValues(property))
      seen.credentials.certificate_names.emplace_back(name.data(), name.size());
  }
  return seen;
}

// Checks a request's size, and decompresses it. A transport thread reuses one for all of its calls.
class RequestBuffer {
 public:
  explicit RequestBuffer(std::uint64_t max_bytes) : max_bytes_(max_bytes) {}

  void pass_on(RawRequest&& received, Call& call) {
    // Owned here, so that gRPC's buffers are freed on return unless the call keeps them.
    RawRequest request = std::move(received);
    const auto& raw = request.bytes->data.raw;
    const grpc_slice_buffer& slices = raw.slice_buffer;
    call.caller().connection->note_read(slices.length);
    // Dead letters have grown by their headers since they were checked.
    if (slices.length > max_bytes_ && !call.caller().credentials.internal)
      return call.on_bad_request(too_large(fmt::format("has {} bytes", slices.length)));
    for (std::size_t i = 0; i < slices.count; ++i) pieces_.push_back(view(slices.slices[i]));
    const Rope whole(pieces_);
    const Frame::Owner owner = std::move(request.bytes);
    raw.compression == GRPC_COMPRESS_NONE ? call.on_request(whole, owner) : inflate_for(call, whole);
    pieces_.clear();
    if (pieces_.capacity() > kept_pieces) pieces_.shrink_to_fit();
  }

 private:
  static constexpr std::size_t kept_pieces = 4096;

  static std::string_view view(const grpc_slice& slice) {
    return {reinterpret_cast<const char*>(GRPC_SLICE_START_PTR(slice)), GRPC_SLICE_LENGTH(slice)};
  }

  void inflate_for(Call& call, const Rope& request) const {
    std::string joined;
    const auto plain = std::make_shared<std::string>();
    const wire::Inflated outcome = wire::inflate_request(request.flat(joined), max_bytes_, *plain);
    if (outcome == wire::Inflated::whole) return call.on_request(Rope(*plain), plain);
    call.on_bad_request(
        outcome == wire::Inflated::too_large
            ? too_large("is too large once it is decompressed")
            : model::Refusal{model::Reason::malformed_request, "the request cannot be decompressed"});
  }

  model::Refusal too_large(std::string_view what) const {
    return {model::Reason::request_too_large,
            fmt::format("the request {}, and the limit is {} bytes (max_request_bytes)", what, max_bytes_),
            model::Limit::request_bytes};
  }

  const std::uint64_t max_bytes_;
  std::vector<std::string_view> pieces_;
};

}  // namespace fairlane::frontend
