#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <utility>

#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/helper_thread.hpp>
#include <fairlane/queues/platform.hpp>

namespace fairlane::queues::detail {

// Single-producer lanes, and the one list into which helpers link their nodes. Elements never move, and any
// helper can finish a merge that another began. Hazard pointers need one order of all operations, hence the
// default seq_cst.
template <class T, Platform P>
class MergedLanes {
  template <class U>
  using Atomic = typename P::template Atomic<U>;
  struct Chunk;

 public:
  struct alignas(8) alignas(T) Node {
    Atomic<Node*> next{nullptr};  // in the list; only ever gets one value
    Chunk* chunk = nullptr;
    Atomic<std::uint32_t> run{0};  // if a merge starts here: how many nodes it takes
    Cell<T> cell;
  };

  struct Lane {
    Node* vacant = nullptr;            // the producer's copy of `published`
    Atomic<Node*> published{nullptr};  // the node after the last element
    Atomic<Node*> unmerged{nullptr};   // the first node that is not yet in the list
  };

  // Emptied chunks that a helper was still looking at. Each thread has its own.
  struct Retired {
    Retired() = default;
    Retired(const Retired&) = delete;
    Retired& operator=(const Retired&) = delete;
    ~Retired() {
      while (first != nullptr) delete std::exchange(first, first->next_retired);
    }
    Chunk* first = nullptr;
  };

  // What one helper may touch: no chunk is freed while one of these points into it.
  struct alignas(no_false_sharing) Hazards {
    Atomic<Node*> head{nullptr};
    Atomic<Node*> tail{nullptr};
    Atomic<Node*> run{nullptr};
    Atomic<Node*> rival_run{nullptr};
    Retired retired;
  };

  Hazards& hazards(std::size_t helper) noexcept { return hazards_[helper]; }
  // The node before the first element.
  Node* origin() noexcept { return &origin_; }

  // Throws before it touches `value`. `order` is at least release, and pairs with the loads of `published`.
  static void push(Lane& lane, T& value, std::memory_order order) {
    if (lane.vacant == nullptr) [[unlikely]] {
      lane.vacant = (new Chunk(lane))->nodes.data();
      lane.unmerged.store(lane.vacant);
    }
    Node* node = lane.vacant;
    if (ends_chunk(node)) [[unlikely]] {
      node->chunk->sequel = (new Chunk(lane))->nodes.data();
    }
    node->cell.put(std::move(value));
    lane.vacant = after(node);
    lane.published.store(lane.vacant, order);
  }

  // If so, all that was pushed before the call is in the list.
  static bool is_merged(const Lane& lane) noexcept {
    const Node* published = lane.published.load();
    return published == nullptr || published == lane.unmerged.load();
  }

  // Sees to it that the lane's next run, up to the end of a chunk, is in the list. False if there was none.
  bool merge(Lane& lane, Hazards& own) noexcept {
    if (is_merged(lane)) return false;
    Node* first = protect(lane.unmerged, own.run);
    const Node* published = lane.published.load();
    if (first == published) return true;
    seal(first, published);
    for (;;) {
      Node* tail = protect(tail_, own.tail);
      // A lane moves on before the tail does, so the run is either unlinked or right behind this tail.
      if (lane.unmerged.load() != first) return true;
      Node* linked = nullptr;
      if (tail->next.compare_exchange_strong(linked, first)) {
        finish_merge(tail, first, own);
        return true;
      }
      own.rival_run.store(linked);
      if (tail_.load() == tail) finish_merge(tail, linked, own);
    }
  }

  // For the thread that has taken the element out.
  void vacate(Node* node, Retired& retired) noexcept { release(node->chunk, retired); }

  // For the thread that has moved the head, or the tail, off this node.
  void pass(Node* node, Retired& retired) noexcept {
    if (node != &origin_ && ends_chunk(node)) release(node->chunk, retired);
  }

  // For the queue's destructor, once every lane is merged: frees all but the lanes' unfilled chunks.
  void clear(Node* head) noexcept {
    Retired& retired = hazards_[0].retired;
    while (Node* next = head->next.load()) {
      pass(std::exchange(head, next), retired);
      head->cell.clear();
      vacate(head, retired);
    }
    if (head != &origin_ && ends_chunk(head)) delete head->chunk;
  }

  // After clear().
  static void close(Lane& lane) noexcept {
    if (lane.vacant != nullptr) delete lane.vacant->chunk;
  }

 private:
  static constexpr std::size_t chunk_nodes = std::max<std::size_t>(8192 / sizeof(Node), 2);

  struct Chunk {
    explicit Chunk(Lane& owner) : lane(&owner) {
      for (Node& node : nodes) node.chunk = this;
    }

    bool contains(const Node* node) const noexcept {
      return !std::less<>()(node, &nodes.front()) && !std::less<>()(&nodes.back(), node);
    }

    // One for each element, and one each for the head and the tail until they have passed the last node.
    Atomic<std::size_t> holds{chunk_nodes + 2};
    Chunk* next_retired = nullptr;
    std::array<Node, chunk_nodes> nodes;
    Lane* const lane;
    Node* sequel = nullptr;  // the lane's next chunk, published along with the last element of this one
  };

  static bool ends_chunk(const Node* node) noexcept { return node == &node->chunk->nodes.back(); }
  static Node* after(Node* node) noexcept { return ends_chunk(node) ? node->chunk->sequel : node + 1; }

  static Node* protect(const Atomic<Node*>& source, Atomic<Node*>& hazard) noexcept {
    for (Node* node = source.load();;) {
      hazard.store(node);
      Node* const guarded = std::exchange(node, source.load());
      if (node == guarded) return node;
    }
  }

  // Helpers agree on the length of the run, and chain its nodes. A late one stores what is already there.
  static void seal(Node* first, const Node* published) noexcept {
    const Chunk& chunk = *first->chunk;
    const Node* end = chunk.contains(published) ? published : chunk.nodes.data() + chunk_nodes;
    const auto proposed = static_cast<std::uint32_t>(end - first);
    std::uint32_t length = 0;
    if (first->run.compare_exchange_strong(length, proposed)) length = proposed;
    for (std::uint32_t i = 1; i < length; ++i) {
      first[i - 1].next.store(first + i, std::memory_order_release);  // pairs with the loads of `next`
    }
  }

  void finish_merge(Node* tail, Node* first, Hazards& own) noexcept {
    Node* last = first + (first->run.load() - 1);
    first->chunk->lane->unmerged.compare_exchange_strong(first, after(last));
    if (tail_.compare_exchange_strong(tail, last)) pass(tail, own.retired);
  }

  void release(Chunk* chunk, Retired& retired) noexcept {
    if (chunk->holds.fetch_sub(1) != 1) return;
    chunk->next_retired = std::exchange(retired.first, chunk);
    for (Chunk** link = &retired.first; *link != nullptr;) {
      if (is_watched(**link)) {
        link = &(*link)->next_retired;
      } else {
        delete std::exchange(*link, (*link)->next_retired);
      }
    }
  }

  bool is_watched(const Chunk& chunk) const noexcept {
    return std::any_of(hazards_.begin(), hazards_.end(), [&](const Hazards& helper) {
      return chunk.contains(helper.head.load()) || chunk.contains(helper.tail.load()) ||
             chunk.contains(helper.run.load()) || chunk.contains(helper.rival_run.load());
    });
  }

  std::array<Hazards, max_helpers> hazards_;
  Node origin_;
  alignas(no_false_sharing) Atomic<Node*> tail_{&origin_};
};

}  // namespace fairlane::queues::detail
