#pragma once

#include <functional>
#include <string_view>
#include <variant>

#include "server/model/refusal.hpp"

namespace fairlane::service {

using namespace model;

// An operation answers through one of these, at most once.
template <class T>
using Done = std::function<void(Result<T>)>;
using Finished = std::function<void(Outcome)>;
// The value of an operation that has none.
using Nothing = std::monostate;

// Whether the caller may know of a queue.
using Visible = std::function<bool(std::string_view queue)>;

// A callback that passes a refusal on to `done`, and calls `next` with a value.
template <class T, class Next>
auto and_then(Done<T> done, Next next) {
  return [done = std::move(done), next = std::move(next)](auto&& result) {
    result.ok() ? next(std::move(*result)) : done(std::move(result.refusal()));
  };
}

inline Finished finishing(Done<Nothing> done) {
  return [done = std::move(done)](Outcome refusal) { refusal ? done(std::move(*refusal)) : done(Nothing()); };
}

}  // namespace fairlane::service
