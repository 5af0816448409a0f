// Many elements in one call, for a handle of any queue. Where a queue has no cheaper way, these repeat its
// single operations. Either way each element counts as an operation of its own, in the order of the span, and
// other threads' elements may come in between.
//
// Cheaper than single operations: both with SpinQueue, pushes with HybridQueue.
#pragma once

#include <cstddef>
#include <new>
#include <optional>
#include <span>
#include <utility>

#include <fairlane/queues/queue.hpp>

namespace fairlane::queues {

// The type of the elements that pass through a handle.
template <class H>
using ElementOf = typename decltype(std::declval<H&>().try_pop())::value_type;

// Pushes from the front of `values` and returns how many; the rest are intact. Zero means that `values` is
// empty or that try_push would have refused, and try_push tells why. A failure to allocate is thrown only if
// nothing was pushed, so that the count is never lost.
template <class H>
requires HandleOf<H, ElementOf<H>>
[[nodiscard]] std::size_t try_push_many(H& handle, std::span<ElementOf<H>> values) {
  if constexpr (requires { handle.try_push_many(values); }) {
    return handle.try_push_many(values);
  } else {
    std::size_t count = 0;
    try {
      while (count < values.size() && handle.try_push(std::move(values[count])) == PushOutcome::stored)
        ++count;
    } catch (const std::bad_alloc&) {
      if (count == 0) throw;
    }
    return count;
  }
}

// Move-assigns elements to the front of `into` and returns how many. Zero means that `into` is empty or that
// try_pop would have found nothing.
template <class H>
requires HandleOf<H, ElementOf<H>>
[[nodiscard]] std::size_t try_pop_many(H& handle, std::span<ElementOf<H>> into) {
  if constexpr (requires { handle.try_pop_many(into); }) {
    return handle.try_pop_many(into);
  } else {
    std::size_t count = 0;
    for (; count < into.size(); ++count) {
      std::optional<ElementOf<H>> value = handle.try_pop();
      if (!value) break;
      into[count] = std::move(*value);
    }
    return count;
  }
}

}  // namespace fairlane::queues
