// Hazard pointers, after Michael, "Hazard Pointers: Safe Memory Reclamation for Lock-Free Objects".
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <utility>

#include <fairlane/queues/detail/cell.hpp>
#include <fairlane/queues/detail/seats.hpp>
#include <fairlane/queues/platform.hpp>
#include <fairlane/queues/queue.hpp>

namespace fairlane::queues::detail {

struct Nothing {};

// Names a node that its thread may touch. Every store releases what the thread did to the node named before,
// for the load in names().
template <class Node, Platform P>
class HazardPointer {
  using Link = typename P::template Atomic<Node*>;

 public:
  // A node may be retired and swept before it is named, so it counts only if `link` leads to it afterwards.
  // That store and load, the unlinking and the load in names() need one order, hence seq_cst.
  Node* protect(const Link& link) noexcept {
    for (Node* node = link.load(std::memory_order_relaxed);;) {
      node_.store(node);
      Node* const again = link.load();
      if (again == node) return node;
      node = again;
    }
  }

  // Protects `node`, which cannot be retired while `link` leads to `anchor`, unless it no longer does.
  bool protect(Node* node, const Link& link, const Node* anchor) noexcept {
    node_.store(node);
    return link.load() == anchor;
  }

  // Enough if the thread goes on to make a release that the node's retirement must follow.
  void name(Node* node) noexcept { node_.store(node, std::memory_order_release); }
  void clear() noexcept { name(nullptr); }
  Node* names() const noexcept { return node_.load(); }

 private:
  Link node_{nullptr};
};

// Deletes retired nodes once no hazard pointer names them. Node has a member `Node* next_retired`, so nothing
// here allocates. `Local` is whatever else the queue keeps for each handle.
template <class Node, Platform P, class Local = Nothing>
class Hazards {
 public:
  // Retirements between two sweeps. At most two nodes for each seat survive a sweep.
  static constexpr std::size_t batch = std::clamp<std::size_t>(4096 / sizeof(Node), 1, 128);

  struct alignas(no_false_sharing) Record {
    HazardPointer<Node, P> first;
    HazardPointer<Node, P> second;
    typename P::template Atomic<Node*> bequest{nullptr};  // survivors of a departed handle's last sweep
    Node* retired = nullptr;
    std::size_t since_sweep = 0;
    Local local;
  };

  // A handle's seat. It sweeps as it ends.
  class Guard {
   public:
    explicit Guard(Hazards& hazards) : record_(hazards.records_.take()), hazards_(&hazards) {}
    Guard(Guard&&) noexcept = default;

    Guard& operator=(Guard&& other) noexcept {
      Guard ending(std::move(other));
      std::swap(record_, ending.record_);
      std::swap(hazards_, ending.hazards_);
      return *this;
    }

    ~Guard() {
      if (!record_) return;
      hazards_->sweep(*record_);  // leaves this seat's bequest empty
      record_->bequest.store(std::exchange(record_->retired, nullptr));
    }

    Record* operator->() const noexcept { return record_.get(); }
    std::size_t seat() const noexcept { return hazards_->records_.index_of(*record_); }

    // No link that is passed to protect() may lead to `node` any more.
    void retire(Node* node) noexcept {
      node->next_retired = std::exchange(record_->retired, node);
      if (++record_->since_sweep == batch) hazards_->sweep(*record_);
    }

   private:
    typename Seats<Record, P>::Seat record_;
    Hazards* hazards_;
  };

  explicit Hazards(MaxThreads max_threads) : records_(max_threads) {}

  ~Hazards() {
    for (std::size_t i = 0, used = records_.used(); i < used; ++i) delete_all(records_[i].bequest.load());
  }

 private:
  static void delete_all(Node* node) noexcept {
    while (node != nullptr) delete std::exchange(node, node->next_retired);
  }

  // One bequest at a time, so that a thread that stalls here holds no more than in any other sweep.
  void sweep(Record& own) noexcept {
    own.since_sweep = 0;
    if (own.retired != nullptr) own.retired = survivors(own.retired, nullptr);
    for (std::size_t i = 0, used = records_.used(); i < used; ++i) {
      auto& bequest = records_[i].bequest;
      if (bequest.load() != nullptr) own.retired = survivors(own.retired, bequest.exchange(nullptr));
    }
  }

  // Deletes the unnamed nodes of two lists. Hashing them makes that one pass over the hazard pointers.
  Node* survivors(Node* some, Node* others) noexcept {
    std::array<Node*, 61> buckets{};
    const auto bucket = [&](const Node* node) {
      return &buckets[reinterpret_cast<std::uintptr_t>(node) % buckets.size()];
    };
    const auto move_front = [](Node*& from, Node*& to) {
      Node* const node = std::exchange(from, from->next_retired);
      node->next_retired = std::exchange(to, node);
    };
    while (some != nullptr) move_front(some, *bucket(some));
    while (others != nullptr) move_front(others, *bucket(others));

    Node* kept = nullptr;
    for (std::size_t i = 0, used = records_.used(); i < used; ++i) {
      for (const Node* named : {records_[i].first.names(), records_[i].second.names()}) {
        if (named == nullptr) continue;
        Node** link = bucket(named);
        while (*link != nullptr && *link != named) link = &(*link)->next_retired;
        if (*link != nullptr) move_front(*link, kept);
      }
    }
    for (Node* unnamed : buckets) delete_all(unnamed);
    return kept;
  }

  Seats<Record, P> records_;
};

}  // namespace fairlane::queues::detail
