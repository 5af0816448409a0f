#include "server/storage/compaction/compactor.hpp"

#include <algorithm>
#include <utility>

namespace fairlane::storage {
namespace {

using namespace std::chrono_literals;

// Consumers that keep up empty a segment within these delays, and then it needs neither job.
constexpr auto indexing_delay = 500ms;
constexpr auto reclaiming_delay = 1s;
constexpr auto space_poll_interval = 1s;
// The head may have this many dead bytes before it is worth starting a new segment.
constexpr std::uint64_t tolerated_bytes = 256 << 10;
constexpr std::uint64_t tolerated_bytes_when_low_on_space = 8 << 10;
// A neighbouring segment this small is merged regardless of the size of the others.
constexpr std::uint64_t small_bytes = 64 << 10;

// Returns whether `delay` has passed since the first call, whose time it keeps in `since`. If not, it brings
// `due` forward to the end of the delay.
bool waited(model::Time& since, model::Duration delay, model::Time now, model::Time& due) {
  since = std::min(since, now);
  if (since + delay <= now) return true;
  due = std::min(due, since + delay);
  return false;
}

}  // namespace

Compactor::Compactor(DataDirectory& directory, Log& log, Appender& appender)
    : directory_(directory), log_(log), appender_(appender) {}

Compactor::~Compactor() = default;

model::Time Compactor::step(model::Time now) {
  appender_.recover_from_failure();
  const bool cleaned_up = clean_up();
  if (job_) {
    try {
      if (job_->step()) job_.reset();
    } catch (const Error&) {
      std::exchange(job_, nullptr)->abandon();
      throw;
    }
    return now;
  }
  model::Time due = model::never;
  return start_indexing(now, due) || start_reclaiming(now, due) || cleaned_up ? now : due;
}

// Removes or seals one segment. Returns false if there was nothing to do.
bool Compactor::clean_up() {
  const auto remove = [&](const SegmentName& name) {
    log_.folder.files->remove(log_.folder.path_of(name.index_file()));
    log_.folder.files->remove(log_.folder.path_of(name.log_file()));
  };
  if (!replaced_.empty()) {
    log_.folder.sync();
    remove(replaced_.back());
    replaced_.pop_back();
    return true;
  }
  std::vector<Segment>& segments = log_.segments;
  for (auto segment = segments.begin(); segment + 1 != segments.end(); ++segment) {
    if (!log_.has_unacked(*segment) && !(job_ && job_->uses(*segment))) {
      remove(segment->name);
      segments.erase(segment);
      return true;
    }
    if (!segment->sealed) {
      write_seal(log_, *segment);
      return true;
    }
  }
  return false;
}

bool Compactor::start_indexing(model::Time now, model::Time& due) {
  for (Segment& segment : log_.segments) {
    // A small segment is read as quickly as an index, and an index must not take the space that acks need.
    if (!segment.sealed || segment.index_bytes != 0 || segment.end < directory_.options().segment_bytes / 8 ||
        mostly_dead(segment) || directory_.free_for_messages() == 0 ||
        !waited(segment.unindexed_since, indexing_delay, now, due)) {
      continue;
    }
    job_ = indexing_job(log_, segment.name);
    return true;
  }
  return false;
}

bool Compactor::mostly_dead(const Segment& segment) const {
  if (&segment != &log_.head()) return segment.sealed && 2 * segment.needed_bytes() <= segment.file_bytes();
  const std::uint64_t tolerated =
      directory_.low_on_space() ? tolerated_bytes_when_low_on_space : tolerated_bytes;
  return 2 * (segment.needed_bytes() + appender_.snapshot_end()) + tolerated <= segment.file_bytes();
}

bool Compactor::start_reclaiming(model::Time now, model::Time& due) {
  const model::Duration delay = directory_.low_on_space() ? model::Duration::zero() : reclaiming_delay;
  for (std::size_t i = 0; i < log_.segments.size(); ++i) {
    Segment& segment = log_.segments[i];
    if (!log_.has_unacked(segment)) segment.live = 0;
    if (!mostly_dead(segment)) {
      segment.mostly_dead_since = model::never;
    } else if (waited(segment.mostly_dead_since, delay, now, due)) {
      if (&segment == &log_.head()) {
        appender_.roll();
        return true;
      }
      if (start_compaction(i)) return true;
      due = std::min(due, now + space_poll_interval);
    }
  }
  return false;
}

// Neighbouring segments are merged too if they are mostly dead, or not much larger than the other inputs.
// That keeps the number of files small, and a message that stays unacked is copied only a logarithmic number
// of times.
bool Compactor::start_compaction(std::size_t around) {
  const std::vector<Segment>& segments = log_.segments;
  std::uint64_t bytes = segments[around].needed_bytes();
  const std::uint64_t room = directory_.free_bytes() - directory_.free_bytes() / 4;
  if (bytes > room) return false;
  const auto joins = [&](const Segment& segment) {
    const std::uint64_t needed = segment.needed_bytes();
    if (!segment.sealed || bytes + needed > std::min(room, directory_.options().segment_bytes / 2))
      return false;
    if (!mostly_dead(segment) && needed > std::max(2 * bytes, small_bytes)) return false;
    bytes += needed;
    return true;
  };
  std::size_t first = around;
  std::size_t last = around;
  while (joins(segments[last + 1])) ++last;
  while (first > 0 && joins(segments[first - 1])) --first;
  job_ = compaction_job(log_, {segments[first].name.first, segments[last].name.last}, replaced_);
  return true;
}

}  // namespace fairlane::storage
