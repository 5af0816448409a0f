#include "server/model/rope.hpp"

#include <array>

namespace fairlane::model {

Rope::Rope(std::span<const std::string_view> pieces) : tail_(pieces.data()) {
  for (const std::string_view piece : pieces) size_ += piece.size();
  skip_pieces(0);
}

// Drops the head, and `bytes` more.
void Rope::skip_pieces(std::size_t bytes) {
  head_ = {};
  if (size_ == 0) return;
  while (bytes >= tail_->size()) bytes -= tail_++->size();
  head_ = tail_++->substr(bytes, size_);
}

void Rope::copy_to(char* out) const {
  for (Rope rest = *this; rest.size_ != 0; rest.remove_prefix(rest.head_.size()))
    out += rest.head_.copy(out, rest.head_.size());
}

std::string_view Rope::flat(std::string& storage) const {
  if (head_.size() == size_) return head_;
  storage.resize(size_);
  copy_to(storage.data());
  return storage;
}

bool RopeReader::next_across(Field& field) {
  // Enough for a key and any number.
  std::array<char, 2 * wire::max_varint_size> buffer{};
  const Rope front = rest_.prefix(std::min(buffer.size(), rest_.size()));
  front.copy_to(buffer.data());
  wire::Reader reader({buffer.data(), front.size()});
  wire::Field found;
  if (reader.next_length(found)) {
    rest_.remove_prefix(static_cast<std::size_t>(reader.position() - buffer.data()));
    failed_ = found.varint > rest_.size();
    if (!failed_) field = {found.key, 0, rest_.prefix(found.varint)};
    rest_.remove_prefix(failed_ ? rest_.size() : found.varint);
    return !failed_;
  }

  const char* start = buffer.data();
  bool read = reader.next(found);
  if (!read) {
    // Only a walk finds the end of a group. No later field of this message is then in pieces.
    rest_ = Rope(joined_.of(rest_));
    start = rest_.head().data();
    reader = wire::Reader(rest_.head());
    read = reader.next(found);
  }
  field = {found.key, found.varint, {}};
  failed_ = !read;
  rest_.remove_prefix(read ? static_cast<std::size_t>(reader.position() - start) : rest_.size());
  return read;
}

}  // namespace fairlane::model
