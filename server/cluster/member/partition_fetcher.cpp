#include "server/cluster/member/partition_fetcher.hpp"

#include <algorithm>
#include <set>
#include <stdexcept>
#include <thread>

#include <fmt/core.h>
#include <xxhash.h>

#include "common/units.hpp"
#include "server/cluster/member/outgoing_transfers.hpp"
#include "server/cluster/records/placement_policy.hpp"
#include "server/logging/log.hpp"
#include "server/storage/format/version.hpp"

namespace fairlane::cluster {
namespace {

using namespace std::chrono_literals;

// After a copying pass this quick, the last pass will keep the partition frozen only briefly.
constexpr auto quick_pass = 300ms;
// The passes are limited, as publishers may be faster than the copying.
constexpr int max_copy_passes = 8;
constexpr auto freeze_poll = 5ms;
constexpr model::Duration first_move_backoff = 250ms;
constexpr model::Duration longest_move_backoff = 15s;

struct MoveError : std::runtime_error {
  using runtime_error::runtime_error;
};
// Thrown when the move has been cancelled or restarted, or the broker is stopping.
struct Superseded {};

std::string copy_name(const v1::File& file) { return fmt::format("{}.{:016x}", file.name(), file.stamp()); }

}  // namespace

// One attempt to move a partition here. Its methods throw on failure.
class PartitionFetcher::Move {
 public:
  Move(PartitionFetcher& fetcher, const QueueRecord& record, std::uint32_t number)
      : fetcher_(fetcher),
        context_(fetcher.context_),
        files_(context_.directory.files()),
        name_(record.name_of(number)),
        source_(record.partitions[number].owner()),
        move_(record.partitions[number].move()),
        durable_(record.durable()) {}

  void run() {
    if (files_.is_directory(context_.directory.folder_of(name_)))
      throw MoveError(fmt::format("broker {} has another folder queues/{}", quote(context_.name), name_));
    if (!durable_) {
      fetch_snapshot();
    } else if (!files_.is_directory(context_.directory.arrived(name_, move_))) {
      fetch_folder();
    }
    edit([&](v1::Partition& partition, std::uint64_t revision) {
      assign_owner(partition, context_.name, revision);
      partition.set_previous(source_);
      partition.set_move(move_);
    });
    ++fetcher_.finished_moves_;
    log::info("queue_moved", "it has come from broker " + quote(source_), {{"queue", name_}});
  }

  // Records why the move is delayed, and cancels any handover so that the owner serves again meanwhile.
  void report(const std::string& trouble) {
    if (current().trouble() == trouble && !current().handover()) return;
    log::warn("move_delayed", trouble, {{"queue", name_}});
    edit([&](v1::Partition& partition, std::uint64_t revision) {
      if (partition.handover()) set_move_target(partition, context_.name, revision);
      partition.set_trouble(trouble);
    });
  }

 private:
  bool is_this(const v1::Partition* partition) const {
    return partition != nullptr && partition->move() == move_ && partition->target() == context_.name;
  }

  v1::Partition current() const {
    const MapRef map = context_.registry.map();
    if (!is_this(map->find_partition(name_)) || context_.etcd.stopped()) throw Superseded();
    return *map->find_partition(name_);
  }

  void edit(const std::function<void(v1::Partition&, std::uint64_t revision)>& how) {
    bool found = false;
    const model::Outcome refusal = context_.registry.change([&](Change& change) {
      found = is_this(change.map().find_partition(name_));
      if (found)
        change.edit_partition(name_, [&](v1::Partition& partition) { how(partition, change.revision()); });
      return model::Outcome();
    });
    // If etcd refuses this edit, it could not record the failure either.
    if (refusal || !found) throw Superseded();
  }

  void ask_for_handover() {
    edit([](v1::Partition& partition, std::uint64_t) {
      partition.set_handover(true);
      partition.clear_trouble();
    });
  }

  v1::FetchResponse fetch(const std::string& file = "", std::uint64_t offset = 0) {
    static_cast<void>(current());
    v1::FetchRequest request;
    request.set_partition(name_);
    request.set_move(move_);
    request.set_file(file);
    request.set_offset(offset);
    request.set_format(storage::format_version);
    v1::FetchResponse response;
    const MapRef map = context_.registry.map();
    absl::Status status = fetcher_.fetch_(*map, source_, request, response);
    if (status.ok() && XXH3_64bits(response.data().data(), response.data().size()) != response.hash())
      status = absl::DataLossError("its data was damaged on the way");
    if (!status.ok())
      throw MoveError(fmt::format("cannot fetch it from {}: {}", map->describe(source_),
                                  printable(std::string(status.message()))));
    fetcher_.fetched_bytes_ += response.data().size();
    return response;
  }

  // False if the file has gone or shrunk.
  bool fetch_file(const v1::File& file,
                  const std::function<void(std::uint64_t offset, std::string_view data)>& take) {
    for (std::uint64_t offset = 0; offset < file.size();) {
      const v1::FetchResponse chunk = fetch(file.name(), offset);
      const std::string_view data = std::string_view(chunk.data()).substr(0, file.size() - offset);
      if (data.empty()) return false;
      take(offset, data);
      offset += data.size();
    }
    return true;
  }

  void check_room(std::uint64_t needed, std::uint64_t free, std::string_view of) const {
    if (needed > free)
      throw MoveError(fmt::format("it needs {} of {}, more than broker {} has free", format_size(needed), of,
                                  quote(context_.name)));
  }

  void fetch_snapshot() {
    v1::FetchResponse listing = fetch();
    if (!current().handover()) ask_for_handover();
    for (; !listing.sealed(); listing = fetch()) std::this_thread::sleep_for(freeze_poll);
    std::string snapshot;
    for (const v1::File& file : listing.files()) {
      // Memory must hold both the snapshot and the messages that are made from it.
      check_room(2 * file.size(), context_.broker.budget().free_memory(), "memory");
      snapshot.reserve(file.size());
      if (!fetch_file(file, [&](std::uint64_t, std::string_view data) { snapshot += data; }))
        throw Superseded();
    }
    const std::lock_guard lock(fetcher_.mutex_);
    fetcher_.snapshots_[{name_, move_}] = std::move(snapshot);
  }

  // Copies the files that are missing or out of date, and returns true if there were none. Each copy has its
  // stamp in its name, so that the current ones are recognised after a restart.
  bool copy_changes(const std::string& folder, const v1::FetchResponse& listing) {
    std::map<std::string, const v1::File*> missing;
    for (const v1::File& file : listing.files()) {
      if (!is_queue_file(file.name()))
        throw MoveError("its owner lists the unknown file " + quote(file.name()));
      missing[copy_name(file)] = &file;
    }
    for (const std::string& held : files_.list(folder)) {
      if (missing.erase(held) == 0) files_.remove(fmt::format("{}/{}", folder, held));
    }
    std::uint64_t bytes = 0;
    for (const auto& entry : missing) bytes += entry.second->size();
    check_room(bytes, context_.broker.budget().free_disk, "disk");
    for (const auto& [name, file] : missing) {
      const std::string partial = folder + "/partial";
      const auto copy = files_.open(partial, storage::FileSystem::Mode::create_or_empty);
      if (!fetch_file(*file, [&](std::uint64_t offset, std::string_view data) { copy->write(offset, data); }))
        continue;
      copy->sync();
      files_.rename(partial, fmt::format("{}/{}", folder, name));
    }
    return missing.empty();
  }

  void fetch_folder() {
    const std::string folder = context_.directory.incoming(name_);
    if (!files_.is_directory(folder)) files_.make_directory(folder);
    v1::FetchResponse listing;
    for (int passes = 1;; ++passes) {
      const model::Time start = Clock::now();
      listing = fetch();
      const bool whole = copy_changes(folder, listing);
      if (whole && listing.sealed()) break;
      if (!current().handover() && (Clock::now() - start < quick_pass || passes >= max_copy_passes))
        ask_for_handover();
      if (!listing.sealed()) std::this_thread::sleep_for(freeze_poll);
    }
    for (const v1::File& file : listing.files())
      files_.rename(fmt::format("{}/{}", folder, copy_name(file)), fmt::format("{}/{}", folder, file.name()));
    files_.sync_directory(folder);
    files_.rename(folder, context_.directory.arrived(name_, move_));
    files_.sync_directory(context_.directory.queues_path());
  }

  PartitionFetcher& fetcher_;
  MemberContext& context_;
  storage::FileSystem& files_;
  const std::string name_;
  const std::string source_;
  const std::uint64_t move_;
  const bool durable_;
};

void PartitionFetcher::start() {
  thread_.start("fl-mover", [this] { return step(); });
}

void PartitionFetcher::set_reconciled_map(MapRef map) {
  const std::lock_guard lock(mutex_);
  reconciled_map_.swap(map);
  thread_.wake();
}

std::string PartitionFetcher::extract_snapshot(const std::string& partition, std::uint64_t move) {
  const std::lock_guard lock(mutex_);
  auto entry = snapshots_.extract({partition, move});
  return entry ? std::move(entry.mapped()) : "";
}

model::Duration PartitionFetcher::step() {
  std::unique_lock lock(mutex_);
  const MapRef map = reconciled_map_;
  lock.unlock();
  if (!map) return BackgroundThread::until_woken;
  // Use the latest map, as the reconciled one may be older than the moves that this thread has made.
  if (needs_cleanup_) remove_stale_transfers(*context_.registry.map());

  bool waiting = false;
  map->for_each_partition([&](const RecordRef& record, std::uint32_t number, const v1::Partition& partition) {
    if (partition.target() != context_.name) return;
    waiting = needs_cleanup_ = true;
    if (Clock::now() >= backoffs_[record->name_of(number)].until) attempt(*record, number);
  });
  if (!waiting) backoffs_.clear();
  return waiting ? first_move_backoff : BackgroundThread::until_woken;
}

void PartitionFetcher::attempt(const QueueRecord& record, std::uint32_t number) try {
  Move move(*this, record, number);
  try {
    move.run();
  } catch (const std::runtime_error& trouble) {
    Backoff& backoff = backoffs_[record.name_of(number)];
    backoff.pause = std::clamp(2 * backoff.pause, first_move_backoff, longest_move_backoff);
    // An owner that is down costs little to ask.
    if (!context_.registry.map()->up.contains(record.partitions[number].owner()))
      backoff.pause = first_move_backoff;
    backoff.until = Clock::now() + backoff.pause;
    move.report(trouble.what());
  }
} catch (const Superseded&) {
  // The next map says how it goes on.
}

void PartitionFetcher::remove_stale_transfers(const Map& map) try {
  std::set<std::string> folders;
  std::set<Key> moves;
  map.for_each_partition([&](const RecordRef& record, std::uint32_t number, const v1::Partition& partition) {
    if ((arriving(partition) ? partition.owner() : partition.target()) != context_.name) return;
    const std::string name = record->name_of(number);
    folders.insert({context_.directory.incoming(name), context_.directory.arrived(name, partition.move())});
    moves.emplace(name, partition.move());
  });
  {
    const std::lock_guard lock(mutex_);
    std::erase_if(snapshots_, [&](const auto& entry) { return !moves.contains(entry.first); });
  }
  for (const std::string& name : context_.directory.files().list(context_.directory.queues_path())) {
    const std::string path = context_.directory.folder_of(name);
    if (MemberDirectory::is_in_transit(name) && !folders.contains(path))
      context_.directory.remove_folder(path);
  }
  needs_cleanup_ = !moves.empty();
} catch (const storage::Error& error) {
  log::warn("disk_error", error.what());
}

}  // namespace fairlane::cluster
