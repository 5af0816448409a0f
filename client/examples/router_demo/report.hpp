#pragma once

#include <array>

#include "client/examples/router_demo/scenario.hpp"
#include "client/examples/router_demo/scrape.hpp"

namespace router_demo {

// One link in one queue: the workers' view, and the broker's.
struct LinkOutcome {
  Tally tally;
  double published = 0;
  double acked = 0;
  double backlog = 0;
  double share = 0;
  double handed_out = 0;
  double total_wait_seconds = 0;
};

using Outcome = std::array<LinkOutcome, links.size()>;

Outcome outcome_of(const Tallies& tallies, const Scrape& scrape);

void print_scenario();
void print_comparison(const Outcome& fifo, const Outcome& per_source);
// Prints a line for each promise, and returns whether all of them held.
bool print_checks(const Outcome& fifo, const Outcome& per_source);

}  // namespace router_demo
