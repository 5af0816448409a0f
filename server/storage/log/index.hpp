// An index lists a segment's runs without their messages, so that a restart does not have to read the
// segment. Its body is an IndexRecord of records.proto.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <absl/container/flat_hash_map.h>

#include "common/fields.hpp"
#include "server/core/base/timeline.hpp"
#include "server/storage/directory/queue_folder.hpp"
#include "server/storage/format/run_record.hpp"
#include "server/storage/log/segment.hpp"

namespace fairlane::storage {

class Index {
 public:
  struct Source {
    std::string_view client;
    std::string_view name;
  };

  explicit Index(std::string body) : body_(std::move(body)) {}

  // Returns nothing if the index has to be built. Throws if its file is damaged or does not match the
  // segment.
  static std::optional<Index> read(const QueueFolder& folder, const SegmentName& segment,
                                   std::uint64_t segment_bytes);
  void write(const QueueFolder& folder, const SegmentName& segment) const;
  std::uint64_t file_bytes() const { return file_header_size + record_header_size + body_.size(); }

  // The names point into this index.
  std::vector<Source> sources() const;

  // Adds the times at which the segment's messages were stored, for the ids below `end`. A time after the
  // clock's start is skipped, so the next time that is added covers its ids. Only a wrong wall clock in
  // version 1 can have produced such a time.
  void add_times(core::Timeline& timeline, model::MessageId end, const LogClock& clock) const;

  // Calls visit(position in sources(), RunLocation) for each run, in the order of the file.
  template <class Visit>
  void for_each_run(Visit visit) const {
    RunLocation run;
    wire::for_each_tuple<6>(packed_runs(), [&](const auto& entry) {
      const auto [source, bytes_skipped, length, ids_skipped, count, bytes] = entry;
      run = {run.offset + run.length + bytes_skipped, length, run.first_id + run.count + ids_skipped, count,
             bytes};
      visit(source, run);
    });
  }

 private:
  std::string_view packed_runs() const;

  std::string body_;
};

// Builds an index from a segment's run records, which are added in the order of the file.
class IndexBuilder {
 public:
  void add(const Record& record);
  Index finish(std::uint64_t segment_bytes);

 private:
  void note_time();

  // The key is the encoded source.
  absl::flat_hash_map<std::string, std::uint64_t> source_numbers_;
  std::string sources_;
  std::string runs_;
  std::string times_;
  // The first and the latest time of the runs that are not in `times_` yet.
  LogTime first_time_;
  LogTime last_time_;
  std::string scratch_;
  std::uint64_t end_ = 0;
  model::MessageId end_id_;
};

}  // namespace fairlane::storage
