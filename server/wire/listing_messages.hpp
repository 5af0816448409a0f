// The scopes and entries of listings, between protobuf and the model.
#pragma once

#include <array>

#include "server/model/listing.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::wire {

Scope decode(const v1::Scope& scope);
void encode(std::string_view queue, const Scope& scope, v1::Scope& out);

Result<PageRequest::Order> decode(v1::ListOrder order);
v1::ListOrder encode(PageRequest::Order order);
// Unset means any.
Result<std::optional<SourceState>> decode(v1::SourceState state);
v1::SourceState encode(std::optional<SourceState> state);

void encode(const ClientInfo& info, v1::ClientInfo& out);
void encode(const SourceInfo& info, v1::SourceInfo& out);
void encode(const ConsumerInfo& info, v1::ConsumerInfo& out);
ClientInfo decode(const v1::ClientInfo& info);
SourceInfo decode(const v1::SourceInfo& info);
ConsumerInfo decode(const v1::ConsumerInfo& info);

using SourceCounts = std::array<std::uint64_t, source_states>;
void encode(const SourceCounts& counts, v1::ListConsumersResponse& out);
SourceCounts decode_source_counts(const v1::ListConsumersResponse& response);

}  // namespace fairlane::wire
