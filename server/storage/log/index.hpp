// A list of a segment's runs without their messages. A restart reads it in place of the segment.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <absl/container/flat_hash_map.h>

#include "common/fields.hpp"
#include "server/core/timeline.hpp"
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

  // Empty if the file is missing. One that is damaged, or does not fit the segment, throws.
  static std::optional<Index> read(const QueueFolder& folder, const SegmentName& segment,
                                   std::uint64_t segment_bytes);
  void write(const QueueFolder& folder, const SegmentName& segment) const;
  std::uint64_t file_bytes() const { return file_header_size + record_header_size + body_.size(); }

  // These point into the index.
  std::vector<Source> sources() const;

  // Adds when its messages were published, as far as they are below `end`. It leaves out a time after the
  // clock's start, which a wrong wall clock has given in version 1: the next that is added stands for it.
  void add_times(core::Timeline& timeline, model::MessageId end, const LogClock& clock) const;

  // Calls visit(number of the source, RunLocation) for each run.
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

class IndexBuilder {
 public:
  void add(const Record& record);
  Index finish(std::uint64_t segment_bytes);

 private:
  void note_time();

  // By their encoding.
  absl::flat_hash_map<std::string, std::uint64_t> source_numbers_;
  std::string sources_;
  std::string runs_;
  std::string times_;
  // Of the runs that are not in `times_` yet: the first one's time, and the latest.
  LogTime first_time_;
  LogTime last_time_;
  std::string scratch_;
  std::uint64_t end_ = 0;
  model::MessageId end_id_;
};

}  // namespace fairlane::storage
