#include "server/wire/pages.hpp"

#include <absl/strings/escaping.h>
#include <fmt/core.h>

#include "common/fields.hpp"
#include "common/text.hpp"

namespace fairlane::wire {

model::Outcome QueuePage::read(std::int32_t page_size, const std::string& token) {
  if (auto refusal = decode_page_size(page_size, size)) return refusal;
  if (token.empty()) return std::nullopt;
  if (!token.starts_with(token_prefix))
    return invalid(fmt::format("page_token {} is not a next_page_token of this broker", quote(token)));
  after = token.substr(token_prefix.size());
  return std::nullopt;
}

model::Outcome read_listing_page(std::string_view rpc, v1::ListOrder order, std::int32_t page_size,
                                 const std::string& token, model::PageRequest& page) {
  using enum model::PageRequest::Order;
  if (!v1::ListOrder_IsValid(order))
    return invalid(fmt::format("order {} is unknown", static_cast<int>(order)));
  page.order = order == v1::LIST_ORDER_LARGEST_BACKLOG  ? largest_backlog
               : order == v1::LIST_ORDER_OLDEST_MESSAGE ? oldest_message
                                                        : name;
  if (!token.empty()) {
    std::string bytes;
    if (!absl::WebSafeBase64Unescape(token, &bytes)) bytes.clear();
    const wire::Fields fields(bytes);
    page.after.emplace(fields.number(2), fields.bytes(3), fields.bytes(4));
    if (listing_token(rpc, page.order, *page.after) != token) return foreign_listing_token(token);
  }
  return decode_page_size(page_size, page.size);
}

std::string listing_token(std::string_view rpc, model::PageRequest::Order order, const model::PageKey& last) {
  std::string bytes;
  wire::put(bytes, 1, fmt::format("{}{}", rpc, static_cast<int>(order)));
  wire::put(bytes, 2, std::get<0>(last));
  wire::put(bytes, 3, std::get<1>(last));
  wire::put(bytes, 4, std::get<2>(last));
  return absl::WebSafeBase64Escape(bytes);
}

model::Refusal foreign_listing_token(const std::string& token) {
  return invalid(
      fmt::format("page_token {} is not a next_page_token of this listing and order", quote(token)));
}

}  // namespace fairlane::wire
