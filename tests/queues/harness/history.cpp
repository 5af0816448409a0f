#include "tests/queues/harness/history.hpp"

#include <algorithm>
#include <array>
#include <climits>
#include <set>
#include <utility>

namespace fairlane::queues::harness {
namespace {

// Wing and Gong's search for a legal order, which remembers the states that led nowhere.
class Search {
 public:
  Search(const History& history, Consistency consistency, Deviation k)
      : consistency_(consistency),
        k_(k),
        capacity_(history.capacity),
        last_process_(history.processes.size()) {
    for (std::size_t p = 0; p <= last_process_; ++p) {
      for (const Operation& operation : p == last_process_ ? history.afterwards : history.processes[p]) {
        nodes_.push_back({operation, p, {}});
      }
    }
    for (std::size_t later = 0; later < nodes_.size(); ++later) {
      for (std::size_t earlier = 0; earlier < nodes_.size(); ++earlier) {
        if (precedes(earlier, later)) nodes_[later].after.push_back(earlier);
      }
    }
    merge_values_never_popped();
    if (k_ != any_order) order_pushes_like_their_pops();
  }

  bool succeeds() const {
    std::set<State> dead_ends;
    return extend({std::string(nodes_.size(), waiting), {}}, dead_ends);
  }

 private:
  static constexpr char waiting = 'w';
  static constexpr char placed = 'p';
  static constexpr int never_popped = INT_MIN;

  struct Node {
    Operation operation;
    std::size_t process;
    std::vector<std::size_t> after;
  };

  using Held = std::pair<int, std::size_t>;  // a value, and how often it has been overtaken
  using Contents = std::vector<Held>;
  using State = std::pair<std::string, Contents>;  // a mark for each node, and what the model holds

  bool precedes(std::size_t a, std::size_t b) const {
    if (nodes_[a].process == nodes_[b].process) return a < b;
    if (nodes_[a].process == last_process_) return false;
    if (nodes_[b].process == last_process_) return true;
    return consistency_ == Consistency::linearizable && nodes_[a].operation.ended < nodes_[b].operation.began;
  }

  std::optional<std::size_t> only(Answer answer, int value) const {
    std::optional<std::size_t> found;
    for (std::size_t i = 0; i < nodes_.size(); ++i) {
      if (nodes_[i].operation.answer != answer || nodes_[i].operation.value != value) continue;
      if (found) return std::nullopt;
      found = i;
    }
    return found;
  }

  // Their order shows nowhere, so states that differ only in it are one state.
  void merge_values_never_popped() {
    for (Node& push : nodes_) {
      const auto pops_it = [&](const Node& pop) {
        return (pop.operation.answer == Answer::popped || pop.operation.answer == Answer::peeked) &&
               pop.operation.value == push.operation.value;
      };
      if (push.operation.answer == Answer::pushed && std::none_of(nodes_.begin(), nodes_.end(), pops_it)) {
        push.operation.value = never_popped;
      }
    }
  }

  // Follows from FIFO order, and spares the search every permutation of the pushes. If a younger element
  // leaves before an older one, each pop between the two takes an element that the younger has overtaken or
  // that overtakes the older, so there are fewer than 2k.
  void order_pushes_like_their_pops() {
    std::vector<std::pair<std::size_t, std::size_t>> push_and_pop;
    for (std::size_t pop = 0; pop < nodes_.size(); ++pop) {
      if (nodes_[pop].operation.answer != Answer::popped) continue;
      if (auto push = only(Answer::pushed, nodes_[pop].operation.value))
        push_and_pop.emplace_back(*push, pop);
    }
    for (const auto& a : push_and_pop) {
      for (Node& node : nodes_) {
        if (k_ == 0 && node.operation.value == never_popped) node.after.push_back(a.first);
      }
      for (const auto& b : push_and_pop) {
        if (!precedes(a.second, b.second)) continue;
        const auto is_between = [&](const auto& c) {
          return precedes(a.second, c.second) && precedes(c.second, b.second);
        };
        if (k_ == 0 ||
            Deviation(std::count_if(push_and_pop.begin(), push_and_pop.end(), is_between)) / 2 >= k_) {
          nodes_[b.first].after.push_back(a.first);
        }
      }
    }
  }

  // Of equal values it takes the oldest, which overtakes the fewest.
  bool take(int value, Contents& contents) const {
    const auto taken =
        std::find_if(contents.begin(), contents.end(), [&](const Held& held) { return held.first == value; });
    if (taken == contents.end()) return false;
    if (k_ != any_order) {
      if (Deviation(taken - contents.begin()) + contents.front().second > k_) return false;
      for (auto older = contents.begin(); older != taken; ++older) ++older->second;
    }
    contents.erase(taken);
    return true;
  }

  bool apply(const Operation& operation, Contents& contents) const {
    switch (operation.answer) {
      case Answer::pushed:
        contents.emplace_back(operation.value, 0);
        if (k_ == any_order) std::sort(contents.begin(), contents.end());  // one state for all orders
        return !capacity_ || contents.size() <= *capacity_;
      case Answer::popped:
        return take(operation.value, contents);
      case Answer::full:
        return contents.size() == capacity_;
      case Answer::empty:
        return contents.empty();
      case Answer::not_empty:
        return !contents.empty();
      case Answer::peeked:
        return !contents.empty() && contents.front().first == operation.value;
    }
    return false;
  }

  bool extend(const State& state, std::set<State>& dead_ends) const {
    const std::string& marks = state.first;
    if (marks.find(waiting) == std::string::npos) return true;
    if (dead_ends.contains(state)) return false;
    const auto is_placed = [&](std::size_t node) { return marks[node] == placed; };
    for (std::size_t i = 0; i < nodes_.size(); ++i) {
      if (is_placed(i) || !std::all_of(nodes_[i].after.begin(), nodes_[i].after.end(), is_placed)) continue;
      State next = state;
      next.first[i] = placed;
      if (apply(nodes_[i].operation, next.second) && extend(next, dead_ends)) return true;
    }
    dead_ends.insert(state);
    return false;
  }

  Consistency consistency_;
  Deviation k_;
  std::optional<std::size_t> capacity_;
  std::size_t last_process_;
  std::vector<Node> nodes_;
};

std::string describe(const Process& process) {
  static constexpr std::array words{"pushed", "full", "popped", "empty", "not empty", "peeked"};
  std::string text;
  for (const Operation& operation : process) {
    text += " [" + std::to_string(operation.began) + "-" + std::to_string(operation.ended) + " ";
    text += words[static_cast<std::size_t>(operation.answer)];
    if (operation.answer == Answer::pushed || operation.answer == Answer::popped ||
        operation.answer == Answer::peeked) {
      text += " " + std::to_string(operation.value);
    }
    text += "]";
  }
  return text + "\n";
}

}  // namespace

bool is_consistent(const History& history, Consistency consistency, Deviation k) {
  return Search(history, consistency, k).succeeds();
}

bool has_stale_empty(const History& history) {
  Process all = history.afterwards;
  for (const Process& process : history.processes) all.insert(all.end(), process.begin(), process.end());
  return std::any_of(all.begin(), all.end(), [&](const Operation& empty) {
    if (empty.answer != Answer::empty) return false;
    long surely_held = 0;
    for (const Operation& other : all) {
      if (other.answer == Answer::pushed && other.ended < empty.began) ++surely_held;
      if (other.answer == Answer::popped && other.began < empty.ended) --surely_held;
    }
    return surely_held > 0;
  });
}

std::string describe(const History& history) {
  std::string text;
  for (const Process& process : history.processes) text += "process:" + describe(process);
  return text + "afterwards:" + describe(history.afterwards);
}

}  // namespace fairlane::queues::harness
