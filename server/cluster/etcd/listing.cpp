#include "server/cluster/etcd/listing.hpp"

#include <algorithm>

#include "server/cluster/base/clock.hpp"

namespace fairlane::cluster {
namespace {

constexpr std::size_t page_bytes = 2 << 20;
constexpr std::int64_t first_page_keys = 2;
constexpr std::int64_t max_page_keys = 128;

// etcd limits a page only by its number of keys. So that number grows while the values are small, and
// shrinks to suit the largest.
std::int64_t next_page_keys(const v1::EtcdEntries& page) {
  std::size_t largest = 1;
  for (const v1::EtcdEntry& entry : page.entries()) largest = std::max(largest, entry.value().size());
  return std::clamp(static_cast<std::int64_t>(page_bytes / largest), std::int64_t{1},
                    std::min<std::int64_t>(2 * page.entries_size(), max_page_keys));
}

}  // namespace

absl::Status list_range(Etcd& etcd, v1::EtcdRange range, std::int64_t& etcd_revision,
                        const std::function<absl::Status(const v1::EtcdEntry&)>& visit) {
  range.set_limit(first_page_keys);
  for (v1::EtcdEntries page;;) {
    // Large values after small ones can make a page too large to arrive, so a retry asks for one key.
    const bool divisible = range.limit() > 1;
    absl::Status status = divisible
                              ? etcd.call_once("KV/Range", range, page)
                              : etcd.call("KV/Range", range, page, Clock::now() + Etcd::default_timeout);
    // A compaction between two pages has removed the etcd revision being read.
    if (absl::IsOutOfRange(status)) return absl::UnavailableError(status.message());
    if (!status.ok() && divisible) {
      range.set_limit(1);
      continue;
    }
    if (!status.ok()) return status;
    for (const v1::EtcdEntry& entry : page.entries()) status.Update(visit(entry));
    if (range.revision() == 0) range.set_revision(etcd_revision = page.header().revision());
    if (!status.ok() || !page.more() || page.entries().empty()) return status;
    range.set_key(page.entries().rbegin()->key() + '\0');
    range.set_limit(next_page_keys(page));
  }
}

}  // namespace fairlane::cluster
