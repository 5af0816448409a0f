#pragma once

#include <cstddef>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "server/model/rope.hpp"
#include "server/model/run.hpp"

namespace fairlane::model {

// One encoded response, or a request that is forwarded: bytes of its own, with parts of runs or of other
// buffers spliced in between them.
class Frame {
 public:
  // Keeps bytes alive.
  using Owner = std::shared_ptr<const void>;

  struct Splice {
    // How many of the frame's own bytes come before it.
    std::size_t position;
    RunRef run;
    std::string_view bytes;
  };

  Frame() = default;
  explicit Frame(std::string bytes) : own_(std::move(bytes)) {}

  void append(std::string_view bytes) { own_ += bytes; }

  // Bytes that lie in the run.
  void append(Run& run, std::string_view bytes) {
    if (bytes.size() < min_splice_bytes) return append(bytes);
    splices_.push_back({own_.size(), RunRef(&run), bytes});
    spliced_bytes_ += bytes.size();
  }

  // Without an owner it copies them.
  void append(Rope bytes, const Owner& owner) {
    for (; bytes.size() != 0; bytes.remove_prefix(bytes.head().size())) {
      if (!owner || bytes.head().size() < min_splice_bytes) {
        append(bytes.head());
        continue;
      }
      if (owners_.empty() || owners_.back() != owner) owners_.push_back(owner);
      splices_.push_back({own_.size(), nullptr, bytes.head()});
      spliced_bytes_ += bytes.head().size();
    }
  }

  // Protobuf reads two messages in a row as one that has the fields of both.
  void append(Frame&& later) {
    for (Splice& splice : later.splices_) {
      splices_.push_back({own_.size() + splice.position, std::move(splice.run), splice.bytes});
    }
    own_ += later.own_;
    owners_.insert(owners_.end(), later.owners_.begin(), later.owners_.end());
    spliced_bytes_ += later.spliced_bytes_;
  }

  std::string to_string() const {
    std::string bytes;
    for_each_part([&](std::string_view part) { bytes += part; });
    return bytes;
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
  std::vector<Owner> owners_;
  std::size_t spliced_bytes_ = 0;
};

}  // namespace fairlane::model
