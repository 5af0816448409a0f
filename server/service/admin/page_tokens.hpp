// The sizes and tokens of pages.
#pragma once

#include <string>

#include "server/model/listing.hpp"
#include "server/service/types.hpp"

namespace fairlane::service {

// A page as a client asks for it.
struct PageQuery {
  // Zero means the default.
  std::int32_t size = 0;
  // Empty for the first page.
  std::string token;
  PageRequest::Order order = PageRequest::Order::name;
};

Result<std::size_t> page_size(std::int32_t requested);

// For queues, which come in the order of their names. An empty name and an empty token stand for each other.
std::string queue_page_token(const std::string& after);
Result<std::string> read_queue_page_token(const std::string& token);

// A token of one listing is refused by the others.
enum class Listing : std::uint8_t { clients, sources, consumers };
Result<PageRequest> read_page(Listing listing, const PageQuery& query);
// Empty without a key.
std::string page_token(Listing listing, PageRequest::Order order, const std::optional<PageKey>& last);
Refusal foreign_page_token(const std::string& token);

}  // namespace fairlane::service
