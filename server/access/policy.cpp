#include "server/access/policy.hpp"

#include <algorithm>
#include <cstring>

namespace fairlane::access {
namespace {

std::uint32_t index_of(const Digest& digest) {
  std::uint32_t index = 0;
  std::memcpy(&index, digest.data(), sizeof index);
  return index;
}

GrantRef everything_for(std::string client) {
  Grant everything{.client = std::move(client), .metrics = true};
  everything.patterns.fill({"*"});
  return std::make_shared<Grant>(std::move(everything));
}

}  // namespace

// Each part between two stars is best taken as early as it can be, so nothing is tried twice.
bool matches(std::string_view pattern, std::string_view name) {
  const std::size_t first_star = pattern.find('*');
  if (first_star == std::string_view::npos) return pattern == name;
  if (!name.starts_with(pattern.substr(0, first_star))) return false;
  name.remove_prefix(first_star);
  pattern.remove_prefix(first_star + 1);
  for (std::size_t star = 0; (star = pattern.find('*')) != std::string_view::npos;
       pattern.remove_prefix(star + 1)) {
    const std::size_t found = name.find(pattern.substr(0, star));
    if (found == std::string_view::npos) return false;
    name.remove_prefix(found + star);
  }
  return name.ends_with(pattern);
}

bool Grant::may(Right right, std::string_view queue) const {
  const auto covers = [&](const std::vector<std::string>& list) {
    return std::any_of(list.begin(), list.end(),
                       [&](const std::string& pattern) { return matches(pattern, queue); });
  };
  if (right == Right::see) return std::any_of(patterns.begin(), patterns.end(), covers);
  return covers(patterns[static_cast<std::size_t>(right)]);
}

PolicyRef Policy::open() {
  auto policy = std::make_shared<Policy>();
  policy->anybody_ = everything_for("");
  return policy;
}

bool Policy::add_token(const Digest& digest, GrantRef grant) {
  if (find(digest)) return false;
  by_token_.emplace(index_of(digest), std::pair(digest, std::move(grant)));
  return true;
}

bool Policy::add_certificate_name(const std::string& name, GrantRef grant) {
  return by_certificate_name_.emplace(name, std::move(grant)).second;
}

GrantRef Policy::identify(const Credentials& credentials) const {
  if (anybody_) return anybody_;
  if (credentials.internal) return everything_for(credentials.vouched_client);
  if (!credentials.vouched_client.empty()) {
    const auto found = by_client_.find(credentials.vouched_client);
    return found == by_client_.end() ? nullptr : found->second;
  }
  if (credentials.token) return find(*credentials.token);
  for (const std::string& name : credentials.certificate_names) {
    if (const auto found = by_certificate_name_.find(name); found != by_certificate_name_.end())
      return found->second;
  }
  return nullptr;
}

GrantRef Policy::find(const Digest& digest) const {
  for (auto [next, end] = by_token_.equal_range(index_of(digest)); next != end; ++next) {
    if (same(next->second.first, digest)) return next->second.second;
  }
  return nullptr;
}

}  // namespace fairlane::access
