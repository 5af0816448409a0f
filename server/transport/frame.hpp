#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <vector>

#include "server/core/run.hpp"

namespace fairlane::transport {

// One encoded response: bytes of its own, with parts of runs spliced in between them.
class Frame {
 public:
  struct Splice {
    // How many of the frame's own bytes come before it.
    std::size_t position;
    core::RunRef run;
    std::string_view bytes;
  };

  Frame() = default;
  explicit Frame(std::string bytes) : own_(std::move(bytes)) {}

  void append(std::string_view bytes) { own_ += bytes; }

  void append(const core::Slice& slice) {
    const std::string_view bytes = slice.run->encoded(slice.begin, slice.end);
    if (bytes.size() < min_splice_bytes) return append(bytes);
    splices_.push_back({own_.size(), core::RunRef(slice.run), bytes});
    spliced_bytes_ += bytes.size();
  }

  // Protobuf reads two messages in a row as one that has the fields of both.
  void append(Frame&& later) {
    for (Splice& splice : later.splices_) {
      splices_.push_back({own_.size() + splice.position, std::move(splice.run), splice.bytes});
    }
    own_ += later.own_;
    spliced_bytes_ += later.spliced_bytes_;
  }

  std::size_t size() const { return own_.size() + spliced_bytes_; }

  // Calls visit(bytes) for each part, in order. The parts stay valid for as long as the frame is not moved.
  template <class Visit>
  void for_each_part(Visit visit) const {
    const std::string_view own = own_;
    std::size_t done = 0;
    for (const Splice& splice : splices_) {
      if (splice.position > done) visit(own.substr(done, splice.position - done));
      visit(splice.bytes);
      done = splice.position;
    }
    if (own.size() > done) visit(own.substr(done));
  }

 private:
  // Below this, copying costs less than a slice does in gRPC and the kernel.
  static constexpr std::size_t min_splice_bytes = 4096;

  std::string own_;
  std::vector<Splice> splices_;
  std::size_t spliced_bytes_ = 0;
};

}  // namespace fairlane::transport
