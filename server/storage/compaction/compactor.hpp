#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "server/storage/compaction/jobs.hpp"
#include "server/storage/directory/data_directory.hpp"
#include "server/storage/log/appender.hpp"
#include "server/storage/log/log.hpp"

namespace fairlane::storage {

// The work on a log that no client waits for: sealing segments, indexing them and reclaiming their space.
// It goes in short steps, so that commits and loads get their turns in between.
class Compactor {
 public:
  Compactor(DataDirectory& directory, Log& log, Appender& appender);
  ~Compactor();

  // Returns when the next step is due, unless a commit or a shortage of space comes first.
  model::Time step(model::Time now);

 private:
  bool clean_up();
  bool start_reclaiming(model::Time now, model::Time& due);
  bool start_indexing(model::Time now, model::Time& due);
  bool mostly_dead(const Segment& segment) const;
  bool start_compaction(std::size_t around);

  DataDirectory& directory_;
  Log& log_;
  Appender& appender_;
  std::unique_ptr<Job> job_;
  // Segments that a merged one replaces, once the folder is synced.
  std::vector<SegmentName> replaced_;
};

}  // namespace fairlane::storage
