// A request as gRPC has it, in the pieces that it was read in. Joining them would copy every message once
// more.
#pragma once

#include <algorithm>
#include <cstddef>
#include <forward_list>
#include <span>
#include <string>
#include <string_view>

#include "common/wire.hpp"

namespace fairlane::model {

// A view of bytes that may lie in several pieces. It owns neither them nor their list.
class Rope {
 public:
  Rope() = default;
  explicit Rope(std::string_view whole) : head_(whole), size_(whole.size()) {}
  explicit Rope(std::span<const std::string_view> pieces);

  std::size_t size() const { return size_; }
  // The first bytes that lie together. Empty only if the rope is.
  std::string_view head() const { return head_; }

  Rope prefix(std::size_t size) const { return {head_.substr(0, size), tail_, size}; }
  void remove_prefix(std::size_t size) {
    size_ -= size;
    if (size < head_.size()) [[likely]]
      return head_.remove_prefix(size);
    skip_pieces(size - head_.size());
  }

  void copy_to(char* out) const;
  // Uses `storage` only if it has to.
  std::string_view flat(std::string& storage) const;

 private:
  Rope(std::string_view head, const std::string_view* tail, std::size_t size)
      : head_(head), tail_(tail), size_(size) {}
  void skip_pieces(std::size_t bytes);

  std::string_view head_;
  const std::string_view* tail_ = nullptr;
  std::size_t size_ = 0;
};

// Copies of what had to be joined. Views of them last until it is cleared.
class Joined {
 public:
  std::string_view of(const Rope& rope) {
    return rope.head().size() == rope.size() ? rope.head() : rope.flat(copies_.emplace_front());
  }
  void clear() { copies_.clear(); }

 private:
  std::forward_list<std::string> copies_;
};

// As wire::Reader, and it accepts the same.
class RopeReader {
 public:
  struct Field {
    std::uint32_t key = 0;
    std::uint64_t varint = 0;
    Rope bytes;
  };

  RopeReader(const Rope& encoded, Joined& joined) : rest_(encoded), joined_(joined) {}

  [[gnu::always_inline]] bool next(Field& field) {
    if (rest_.size() == 0) return false;
    wire::Reader reader(rest_.head());
    wire::Field found;
    if (!reader.next(found)) [[unlikely]]
      return next_across(field);
    field = {found.key, found.varint, Rope(found.bytes)};
    rest_.remove_prefix(static_cast<std::size_t>(reader.position() - rest_.head().data()));
    return true;
  }

  bool failed() const { return failed_; }
  const Rope& rest() const { return rest_; }
  void skip(std::size_t bytes) { rest_.remove_prefix(bytes); }

 private:
  // For a field that ends in a later piece, or is broken.
  bool next_across(Field& field);

  Rope rest_;
  Joined& joined_;
  bool failed_ = false;
};

}  // namespace fairlane::model
