#pragma once

#include <string>
#include <string_view>

namespace router_demo {

// One queue's series from the broker's /metrics.
class Scrape {
 public:
  // Throws if the page cannot be read.
  Scrape(const std::string& http_address, std::string queue);

  // Throws if there is no such series. Names must need no escaping.
  double value(std::string_view metric, std::string_view client) const;

 private:
  std::string queue_;
  std::string page_;
};

}  // namespace router_demo
