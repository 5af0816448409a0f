#include "server/storage/directory/queue_folder.hpp"

#include <algorithm>
#include <random>
#include <set>

namespace fairlane::storage {
namespace {

constexpr const char* temporary_suffix = ".tmp";

}  // namespace

std::uint64_t random_salt() {
  std::random_device random;
  return std::uint64_t{random()} << 32 | random();
}

QueueFolder::Listing QueueFolder::list() const {
  const std::vector<std::string> names = files->list(path);
  std::vector<SegmentName> all;
  for (const std::string& name : names) {
    if (const auto segment = SegmentName::parse(name)) all.push_back(*segment);
  }
  std::sort(all.begin(), all.end(), [](const SegmentName& one, const SegmentName& other) {
    return one.first != other.first ? one.first < other.first : one.last > other.last;
  });

  Listing listing;
  std::set<std::string> indexes;
  for (const SegmentName& segment : all) {
    if (!listing.segments.empty() && segment.last <= listing.segments.back().last) {
      listing.replaced.push_back(segment);
    } else {
      listing.segments.push_back(segment);
      indexes.insert(segment.index_file());
    }
  }
  for (const std::string& name : names) {
    if (name.ends_with(temporary_suffix) || (name.ends_with(".idx") && !indexes.contains(name)))
      listing.leftovers.push_back(name);
  }
  return listing;
}

RecordReader QueueFolder::open_reader(const SegmentName& segment) const {
  return {*files, path_of(segment.log_file()), seed(segment)};
}

RecordWriter QueueFolder::open_writer(const SegmentName& segment, std::uint64_t offset) const {
  return {files->open(path_of(segment.log_file()), FileSystem::Mode::write), seed(segment), offset};
}

RecordWriter QueueFolder::begin_file(const std::string& file, ChecksumSeed seed) const {
  RecordWriter writer(files->open(path_of(file) + temporary_suffix, FileSystem::Mode::create_or_empty), seed,
                      0);
  writer.add_file_header(salt);
  return writer;
}

void QueueFolder::finish_file(const std::string& file, RecordWriter& writer) const {
  writer.sync();
  files->rename(path_of(file) + temporary_suffix, path_of(file));
}

void QueueFolder::abandon_file(const std::string& file) const { try_to_remove(file + temporary_suffix); }

void QueueFolder::try_to_remove(const std::string& file) const {
  try {
    files->remove(path_of(file));
  } catch (const Error&) {
    // The caller has another failure to report.
  }
}

}  // namespace fairlane::storage
