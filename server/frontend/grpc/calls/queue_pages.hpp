#pragma once

#include <string>
#include <tuple>

#include "server/model/descriptions.hpp"
#include "server/model/frame.hpp"
#include "server/service/admin/page_tokens.hpp"

namespace fairlane::frontend {

// Encodes `head` and a page of queues, each with add(queue, response). A page that would be too large for a
// client is cut short.
template <class Response, class Add>
model::Frame encode_page(Response head, const model::QueuePage& page, Add add) {
  constexpr std::size_t max_bytes = 2U << 20;
  // Encoded messages merge when they are joined.
  std::string bytes;
  std::string next_after = page.next_after;
  for (std::size_t i = 0; i < page.queues.size(); ++i) {
    Response part;
    add(page.queues[i], part);
    if (!bytes.empty() && bytes.size() + part.ByteSizeLong() > max_bytes) {
      next_after = page.queues[i - 1].name;
      break;
    }
    std::ignore = part.AppendToString(&bytes);
  }
  head.set_next_page_token(service::queue_page_token(next_after));
  std::ignore = head.AppendToString(&bytes);
  return model::Frame(std::move(bytes));
}

}  // namespace fairlane::frontend
