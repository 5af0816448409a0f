#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "server/storage/compaction/jobs.hpp"
#include "server/storage/directory/data_directory.hpp"
#include "server/storage/log/appender.hpp"
#include "server/storage/log/log.hpp"

namespace fairlane::storage {

// Does the work on a log that no client waits for: it seals and indexes segments, and reclaims their space.
// It works in short steps, so that commits and loads can run in between.
class Compactor {
 public:
  Compactor(DataDirectory& directory, Log& log, Appender& appender);
  ~Compactor();

  // Does one step, and returns the time at which the next is due. A commit or a shortage of space may make it
  // due earlier.
  model::Time step(model::Time now);

 private:
  bool clean_up();
  // These two return whether they have started work. Otherwise they may bring `due` forward.
  bool start_reclaiming(model::Time now, model::Time& due);
  bool start_indexing(model::Time now, model::Time& due);
  bool mostly_dead(const Segment& segment) const;
  bool start_compaction(std::size_t around);

  DataDirectory& directory_;
  Log& log_;
  Appender& appender_;
  std::unique_ptr<Job> job_;
  // Segments that a merged segment has replaced. Their files are removed once the folder is synced.
  std::vector<SegmentName> replaced_;
};

}  // namespace fairlane::storage
