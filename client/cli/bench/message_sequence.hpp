#pragma once

#include <charconv>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <string>
#include <string_view>
#include <vector>

namespace fairlane::cli {

// The messages of a load: sources are named by number, and a payload starts with its place in its source,
// as far as it has room. A producer and a consumer each have their own Sequence.
class MessageSequence {
 public:
  MessageSequence(std::size_t message_bytes, std::uint32_t sources)
      : payload_(message_bytes, 'x'), counts_(sources) {
    for (std::uint32_t i = 0; i < sources; ++i) names_.push_back(std::to_string(i));
  }

  struct Next {
    std::string_view payload;
    std::string_view source;
  };

  Next next() {
    const std::size_t source = turn_;
    if (++turn_ == names_.size()) turn_ = 0;
    const std::uint64_t count = counts_[source]++;
    if (payload_.size() >= sizeof count) [[likely]] {
      std::memcpy(payload_.data(), &count, sizeof count);
    } else {
      std::memcpy(payload_.data(), &count, payload_.size());
    }
    return {payload_, names_[source]};
  }

  // Whether this is the message that its source has due.
  bool accept(std::string_view payload, std::string_view source) {
    std::size_t index = counts_.size();
    std::from_chars(source.data(), source.data() + source.size(), index);
    if (index >= counts_.size() || payload.size() != payload_.size()) return false;
    const std::uint64_t count = counts_[index]++;
    return payload.size() >= sizeof count
               ? std::memcmp(payload.data(), &count, sizeof count) == 0
               : payload == std::string_view(reinterpret_cast<const char*>(&count), payload.size());
  }

 private:
  std::string payload_;
  std::vector<std::string> names_;
  std::vector<std::uint64_t> counts_;
  std::size_t turn_ = 0;
};

}  // namespace fairlane::cli
