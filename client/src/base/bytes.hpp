#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <utility>

namespace fairlane::detail {

// An encoded request or response. Copies share the bytes, with each other and with gRPC.
struct Bytes {
  std::shared_ptr<const void> owner;
  std::string_view view;

  static Bytes of(std::string text) {
    auto shared = std::make_shared<const std::string>(std::move(text));
    return {shared, *shared};
  }
};

}  // namespace fairlane::detail
