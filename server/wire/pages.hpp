// The pages of listings, and their tokens.
#pragma once

#include <string>

#include "server/core/inspect/inspection.hpp"
#include "server/wire/protobuf.hpp"

namespace fairlane::wire {

// Of queues, in the order of their names.
struct QueuePage {
  static constexpr std::size_t max_bytes = 2U << 20;
  static constexpr std::string_view token_prefix = "after:";

  model::Outcome read(std::int32_t page_size, const std::string& token);

  // describe(i, response) adds a queue and returns its name. A page that would be too large for a client is
  // cut short. Encoded messages merge when they are joined.
  template <class Response, class Describe>
  static std::string fill(std::size_t count, bool more, Describe describe) {
    std::string page;
    std::string last;
    std::size_t next = 0;
    for (; next < count; ++next) {
      Response part;
      std::string name = describe(next, part);
      if (!page.empty() && page.size() + part.ByteSizeLong() > max_bytes) break;
      std::ignore = part.AppendToString(&page);
      last = std::move(name);
    }
    Response end;
    if (more || next < count) end.set_next_page_token(std::string(token_prefix) + last);
    return page + end.SerializeAsString();
  }

  std::size_t size = 0;
  std::string after;
};

// Of the clients, sources or consumers of a queue.
model::Outcome read_listing_page(std::string_view rpc, v1::ListOrder order, std::int32_t page_size,
                                 const std::string& token, model::PageRequest& page);
std::string listing_token(std::string_view rpc, model::PageRequest::Order order, const model::PageKey& last);
model::Refusal foreign_listing_token(const std::string& token);

}  // namespace fairlane::wire
