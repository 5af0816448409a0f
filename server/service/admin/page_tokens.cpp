#include "server/service/admin/page_tokens.hpp"

#include <absl/strings/escaping.h>
#include <fmt/core.h>

#include "common/fields.hpp"

namespace fairlane::service {
namespace {

constexpr std::size_t default_page_size = 100;
constexpr std::size_t max_page_size = 1000;
constexpr std::string_view queue_token_prefix = "after:";
// Brokers pass tokens to each other, so these cannot change.
constexpr auto listing_names =
    std::to_array<std::string_view>({"ListClients", "ListSources", "ListConsumers"});

}  // namespace

Result<std::size_t> page_size(std::int32_t requested) {
  if (requested < 0) return invalid("page_size is negative");
  return requested == 0 ? default_page_size : std::min<std::size_t>(requested, max_page_size);
}

std::string queue_page_token(const std::string& after) {
  return after.empty() ? "" : std::string(queue_token_prefix) + after;
}

Result<std::string> read_queue_page_token(const std::string& token) {
  if (token.empty()) return token;
  if (token.starts_with(queue_token_prefix)) return token.substr(queue_token_prefix.size());
  return invalid(fmt::format("page_token {} is not a next_page_token of this broker", quote(token)));
}

Result<PageRequest> read_page(Listing listing, const PageQuery& query) {
  PageRequest page{query.order};
  if (!query.token.empty()) {
    std::string bytes;
    if (!absl::WebSafeBase64Unescape(query.token, &bytes)) bytes.clear();
    const wire::Fields fields(bytes);
    page.after.emplace(fields.number(2), fields.bytes(3), fields.bytes(4));
    if (page_token(listing, page.order, page.after) != query.token) return foreign_page_token(query.token);
  }
  const Result<std::size_t> size = page_size(query.size);
  if (!size.ok()) return size.refusal();
  page.size = *size;
  return page;
}

std::string page_token(Listing listing, PageRequest::Order order, const std::optional<PageKey>& last) {
  if (!last) return "";
  std::string bytes;
  wire::put(bytes, 1,
            fmt::format("{}{}", listing_names[static_cast<std::size_t>(listing)], static_cast<int>(order)));
  wire::put(bytes, 2, std::get<0>(*last));
  wire::put(bytes, 3, std::get<1>(*last));
  wire::put(bytes, 4, std::get<2>(*last));
  return absl::WebSafeBase64Escape(bytes);
}

Refusal foreign_page_token(const std::string& token) {
  return invalid(
      fmt::format("page_token {} is not a next_page_token of this listing and order", quote(token)));
}

}  // namespace fairlane::service
