#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <utility>

namespace fairlane::queues::detail {

// Two 64-byte lines: x86 prefetches lines in pairs, and some ARM cores have lines this long.
inline constexpr std::size_t no_false_sharing = 128;

// Room for one element. Its queue knows whether it is occupied.
template <class T>
union Cell {
  Cell() noexcept {}
  ~Cell() {}
  Cell(const Cell&) = delete;
  Cell& operator=(const Cell&) = delete;

  void put(T&& from) noexcept { std::construct_at(std::addressof(value), std::move(from)); }
  void clear() noexcept { std::destroy_at(std::addressof(value)); }

  std::optional<T> take() noexcept {
    std::optional<T> taken(std::in_place, std::move(value));
    clear();
    return taken;
  }

  // Undoes put().
  void give_back(T& to) noexcept {
    to = std::move(value);
    clear();
  }

  T value;
};

}  // namespace fairlane::queues::detail
