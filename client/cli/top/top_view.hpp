#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "client/cli/top/traffic.hpp"

namespace fairlane::cli {

struct Area {
  std::size_t columns = SIZE_MAX;
  std::size_t lines = SIZE_MAX;
};

struct ViewLine {
  // Printable, and no wider than the area.
  std::string text;
  bool heading = false;
};

// A table of groups and one of clients, with as many rows as fit.
std::vector<ViewLine> top_view(const Traffic& traffic, TopOrder order, Area area);
std::string top_json(const Traffic& traffic);

}  // namespace fairlane::cli
