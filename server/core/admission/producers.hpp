#pragma once

#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <set>
#include <string>
#include <string_view>

namespace fairlane::core {

// How far each producer of a queue is stored, by client and producer id.
//
// When it is full, the client with the most entries loses the one that stored least recently. So a client
// that keeps inventing ids forgets its own producers, and nobody else's.
class Producers {
 public:
  struct Position {
    // The sequence of the last request that is stored whole.
    std::uint64_t sequence = 0;
    // How many messages are stored of the next request, which a quota has cut into parts.
    std::uint64_t messages = 0;

    bool operator==(const Position&) const = default;
    bool known() const { return *this != Position{0, 0}; }
  };

  // Told of each entry that comes (+1) or goes (-1).
  using Observer = std::function<void(std::string_view client, int change)>;

  explicit Producers(std::uint32_t capacity, Observer observer = {})
      : capacity_(capacity), observer_(std::move(observer)) {}
  Producers(Producers&&) = default;
  Producers& operator=(Producers&&) = default;

  bool full() const { return size_ >= capacity_; }
  // Zero for a producer that is not known.
  Position last(std::string_view client, std::string_view id) const;
  // A position of zero forgets the producer.
  void set(std::string_view client, std::string_view id, Position position);
  // The client's id that stored least recently, if it has more than `kept`. Otherwise empty.
  std::string oldest(std::string_view client, std::size_t kept) const;

  // Visits the entries in an order in which calls to set() rebuild the table.
  using Visit = std::function<void(std::string_view client, std::string_view id, Position position)>;
  void for_each(const Visit& visit) const;

 private:
  struct Entry {
    std::string id;
    Position position;
  };
  struct OfClient {
    // The most recent last.
    std::list<Entry> entries;
    std::map<std::string_view, std::list<Entry>::iterator> by_id;
  };

  void forget(std::string_view client, std::string_view id);

  std::uint32_t capacity_;
  Observer observer_;
  std::uint32_t size_ = 0;
  std::map<std::string, OfClient, std::less<>> clients_;
  // Each client's number of entries, and its name.
  std::set<std::pair<std::size_t, std::string_view>> by_size_;
};

}  // namespace fairlane::core
