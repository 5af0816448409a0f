#include "server/cluster/member/outgoing_transfers.hpp"

#include <algorithm>

#include <fmt/core.h>
#include <xxhash.h>

#include "server/storage/directory/definition.hpp"

namespace fairlane::cluster {
namespace {

constexpr std::size_t chunk_bytes = 1 << 20;
constexpr std::uint64_t stamped_bytes = 4096;

// A segment changes only at its end, or becomes shorter by compaction, and an index goes with its segment. So
// their size and their last bytes tell whether a copy is current. The definition is hashed whole.
std::uint64_t stamp_of(storage::File& file, std::uint64_t size, bool whole) {
  std::string tail(whole ? size : std::min(size, stamped_bytes), '\0');
  tail.resize(file.read(size - tail.size(), tail));
  return XXH3_64bits_withSeed(tail.data(), tail.size(), size);
}

// Compaction removes files at any time.
std::unique_ptr<storage::File> open_if_there(storage::FileSystem& files, const std::string& path) {
  try {
    return files.open(path, storage::FileSystem::Mode::read);
  } catch (const storage::Error& error) {
    if (error.kind() != storage::Error::Kind::not_found) throw;
    return nullptr;
  }
}

}  // namespace

bool is_queue_file(std::string_view name) {
  if (name == storage::definition_file) return true;
  return (name.ends_with(".log") || name.ends_with(".idx")) &&
         name.find_first_not_of("0123456789-") == name.size() - 4;
}

void OutgoingTransfers::replace(model::ByText<Transfer> transfers) {
  const std::lock_guard lock(mutex_);
  transfers_.swap(transfers);
}

void OutgoingTransfers::list(const std::string& folder, v1::FetchResponse& response) const {
  for (const std::string& name : directory_.files().list(folder)) {
    const auto file =
        is_queue_file(name) ? open_if_there(directory_.files(), fmt::format("{}/{}", folder, name)) : nullptr;
    if (!file) continue;
    v1::File& entry = *response.add_files();
    entry.set_name(name);
    entry.set_size(file->size());
    entry.set_stamp(stamp_of(*file, entry.size(), name == storage::definition_file));
  }
}

std::string OutgoingTransfers::read(const std::string& path, std::uint64_t offset) const {
  const auto file = open_if_there(directory_.files(), path);
  std::string data(file ? chunk_bytes : 0, '\0');
  if (file) data.resize(file->read(offset, data));
  return data;
}

model::Result<v1::FetchResponse> OutgoingTransfers::fetch(const v1::FetchRequest& request) const try {
  if (request.format() < storage::format_version) {
    return model::Refusal{
        model::Reason::conflict,
        fmt::format("the queue has format version {}, which its target cannot read: upgrade "
                    "that broker first",
                    storage::format_version)};
  }
  std::unique_lock lock(mutex_);
  const auto found = transfers_.find(request.partition());
  if (found == transfers_.end() || found->second.move != request.move())
    return model::Refusal{model::Reason::moved,
                          fmt::format("it is not moving queue {} now", quote(request.partition()))};
  const Transfer transfer = found->second;
  lock.unlock();
  if (transfer.fault) return *transfer.fault;

  v1::FetchResponse response;
  response.set_sealed(transfer.frozen);
  const std::string folder = directory_.folder_of(request.partition());
  if (request.file().empty() && transfer.durable) {
    list(folder, response);
  } else if (request.file().empty() && transfer.snapshot) {
    v1::File& entry = *response.add_files();
    entry.set_name(std::string(snapshot_file));
    entry.set_size(transfer.snapshot->size());
  } else if (transfer.snapshot) {
    response.set_data(
        transfer.snapshot->substr(std::min(request.offset(), transfer.snapshot->size()), chunk_bytes));
  } else if (is_queue_file(request.file())) {
    response.set_data(read(folder + "/" + request.file(), request.offset()));
  }
  response.set_hash(XXH3_64bits(response.data().data(), response.data().size()));
  return response;
} catch (const storage::Error& error) {
  return model::Refusal{model::Reason::disk_failed, error.what()};
}

}  // namespace fairlane::cluster
