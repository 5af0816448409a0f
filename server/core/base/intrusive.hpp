// The core links its objects in place, so that moving one between states allocates nothing.
#pragma once

#include <boost/intrusive/list.hpp>
#include <boost/intrusive/set.hpp>
#include <boost/intrusive/slist.hpp>

namespace fairlane::core {

// An object with these hooks can leave its container without naming it, and does so when destroyed.
using ListHook =
    boost::intrusive::list_member_hook<boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;
using ListBaseHook =
    boost::intrusive::list_base_hook<boost::intrusive::link_mode<boost::intrusive::auto_unlink>>;
using TreeHook = boost::intrusive::set_member_hook<boost::intrusive::link_mode<boost::intrusive::auto_unlink>,
                                                   boost::intrusive::optimize_size<true>>;

template <class T, ListHook T::*hook>
using List = boost::intrusive::list<T, boost::intrusive::member_hook<T, ListHook, hook>,
                                    boost::intrusive::constant_time_size<false>>;

// For a T that derives from ListBaseHook. Unlike List, it can be declared while T is incomplete.
template <class T>
using BaseHookList = boost::intrusive::list<T, boost::intrusive::base_hook<ListBaseHook>,
                                            boost::intrusive::constant_time_size<false>>;

// Ordered by T::key(); equal keys stay in the order of insertion. A key must not change while linked.
template <class T>
struct KeyOf {
  using type = decltype(std::declval<const T&>().key());
  type operator()(const T& value) const { return value.key(); }
};

template <class T, TreeHook T::*hook>
using Tree = boost::intrusive::multiset<T, boost::intrusive::member_hook<T, TreeHook, hook>,
                                        boost::intrusive::key_of_value<KeyOf<T>>,
                                        boost::intrusive::constant_time_size<false>>;

template <class Container>
bool has_one(const Container& container) {
  return !container.empty() && container.begin() == std::prev(container.end());
}

}  // namespace fairlane::core
