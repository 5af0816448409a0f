#include "client/examples/router_demo/scrape.hpp"

#include <fmt/format.h>
#include <httplib.h>

#include <sstream>
#include <stdexcept>
#include <utility>

namespace router_demo {

Scrape::Scrape(const std::string& http_address, std::string queue) : queue_(std::move(queue)) {
  const httplib::Result response = httplib::Client{"http://" + http_address}.Get("/metrics");
  if (!response || response->status != 200) {
    throw std::runtime_error(fmt::format("cannot read http://{}/metrics", http_address));
  }
  page_ = response->body;
}

double Scrape::value(std::string_view metric, std::string_view client) const {
  const std::string opening = fmt::format("{}{{", metric);
  std::istringstream lines{page_};
  for (std::string line; std::getline(lines, line);) {
    const auto has_label = [&](std::string_view name, std::string_view text) {
      return line.find(fmt::format("{}=\"{}\"", name, text)) != std::string::npos;
    };
    if (line.starts_with(opening) && has_label("queue", queue_) && has_label("client", client)) {
      return std::stod(line.substr(line.rfind('}') + 1));
    }
  }
  throw std::runtime_error(fmt::format("/metrics has no {} for client {}", metric, client));
}

}  // namespace router_demo
