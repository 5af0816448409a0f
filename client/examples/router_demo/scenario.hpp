// A router: one flooding link and several quiet ones feed a few workers through one queue.
// Each link is a client with one source.
#pragma once

#include <fairlane/client.hpp>

#include <array>
#include <chrono>
#include <cstdint>
#include <string>
#include <string_view>

namespace router_demo {

struct Link {
  std::string_view name;
  int packets_per_second;
};

// The flood comes first.
inline constexpr std::array<Link, 5> links{
    {{"flood", 5000}, {"voice", 200}, {"game", 150}, {"ssh", 100}, {"dns", 50}}};
inline constexpr int workers = 3;
inline constexpr std::chrono::microseconds mean_work{2000};

// What the workers saw of one link.
struct Tally {
  std::uint64_t sent = 0;
  std::uint64_t handled = 0;
  std::uint64_t repeated = 0;
  // Packets that a worker began before all earlier ones of the link were finished.
  std::uint64_t out_of_turn = 0;
  // Packets that reached a worker after that worker had seen a later one of the link.
  std::uint64_t handed_out_backwards = 0;
  // From storing until a worker began: the wait in the broker, and then in the worker's window.
  std::chrono::duration<double> total_delay{0};
};

using Tallies = std::array<Tally, links.size()>;

// Plays the scenario through an existing queue, and leaves its backlog there. Throws if a call fails.
Tallies play(const std::string& server, const std::string& queue, std::chrono::duration<double> duration);

// Throws the status unless it is ok.
void check(const fairlane::Status& status);

}  // namespace router_demo
