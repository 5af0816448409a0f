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

// A pass that is this quick shows how long the queue will be closed for the last one.
constexpr auto quick_pass = 300ms;
// Publishers may be faster than the copying.
constexpr int most_passes = 8;
constexpr auto seal_poll = 5ms;
constexpr model::Duration first_move_backoff = 250ms;
constexpr model::Duration longest_move_backoff = 15s;

struct Trouble : std::runtime_error {
  using runtime_error::runtime_error;
};
// The move has been called off or begun anew, or the broker is stopping.
struct Superseded {};

std::string copy_name(const v1::File& file) { return fmt::format("{}.{:016x}", file.name(), file.stamp()); }

}  // namespace

// One attempt. Its methods throw.
class PartitionFetcher::Move {
 public:
  Move(PartitionFetcher& mover, const QueueRecord& record, std::uint32_t number)
      : mover_(mover),
        parts_(mover.parts_),
        files_(parts_.home.files()),
        name_(record.name_of(number)),
        source_(record.partitions[number].owner()),
        move_(record.partitions[number].move()),
        durable_(record.durable()) {}

  void run() {
    if (files_.is_directory(parts_.home.folder_of(name_)))
      throw Trouble(fmt::format("broker {} has another folder queues/{}", quote(parts_.name), name_));
    if (!durable_) {
      fetch_image();
    } else if (!files_.is_directory(parts_.home.arrived(name_, move_))) {
      fetch_folder();
    }
    edit([&](v1::Partition& partition, std::uint64_t turn) {
      assign(partition, parts_.name, turn);
      partition.set_previous(source_);
      partition.set_move(move_);
    });
    ++mover_.finished_moves_;
    log::info("queue_moved", "it has come from broker " + quote(source_), {{"queue", name_}});
  }

  // The owner serves it again meanwhile.
  void report(const std::string& trouble) {
    if (current().trouble() == trouble && !current().handover()) return;
    log::warn("move_delayed", trouble, {{"queue", name_}});
    edit([&](v1::Partition& partition, std::uint64_t turn) {
      if (partition.handover()) aim(partition, parts_.name, turn);
      partition.set_trouble(trouble);
    });
  }

 private:
  bool is_this(const v1::Partition* partition) const {
    return partition != nullptr && partition->move() == move_ && partition->target() == parts_.name;
  }

  v1::Partition current() const {
    const MapRef map = parts_.registry.map();
    if (!is_this(map->find_partition(name_)) || parts_.etcd.stopped()) throw Superseded();
    return *map->find_partition(name_);
  }

  void edit(const std::function<void(v1::Partition&, std::uint64_t turn)>& how) {
    bool found = false;
    const model::Outcome refusal = parts_.registry.change([&](Change& change) {
      found = is_this(change.map().find_partition(name_));
      if (found)
        change.edit_partition(name_, [&](v1::Partition& partition) { how(partition, change.turn()); });
      return model::Outcome();
    });
    // Without etcd there is nobody to tell.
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
    const MapRef map = parts_.registry.map();
    absl::Status status = mover_.fetch_(*map, source_, request, response);
    if (status.ok() && XXH3_64bits(response.data().data(), response.data().size()) != response.hash())
      status = absl::DataLossError("its data was damaged on the way");
    if (!status.ok())
      throw Trouble(fmt::format("cannot fetch it from {}: {}", map->describe(source_),
                                printable(std::string(status.message()))));
    mover_.fetched_bytes_ += response.data().size();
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
      throw Trouble(fmt::format("it needs {} of {}, more than broker {} has free", format_size(needed), of,
                                quote(parts_.name)));
  }

  void fetch_image() {
    v1::FetchResponse listing = fetch();
    if (!current().handover()) ask_for_handover();
    for (; !listing.sealed(); listing = fetch()) std::this_thread::sleep_for(seal_poll);
    std::string image;
    for (const v1::File& file : listing.files()) {
      // The image and the messages that are made from it.
      check_room(2 * file.size(), parts_.broker.budget().free_memory(), "memory");
      image.reserve(file.size());
      if (!fetch_file(file, [&](std::uint64_t, std::string_view data) { image += data; })) throw Superseded();
    }
    const std::lock_guard lock(mover_.mutex_);
    mover_.images_[{name_, move_}] = std::move(image);
  }

  // A copy has its stamp in its name, so a restart knows which are current. Returns whether all were.
  bool copy_changes(const std::string& folder, const v1::FetchResponse& listing) {
    std::map<std::string, const v1::File*> missing;
    for (const v1::File& file : listing.files()) {
      if (!is_queue_file(file.name()))
        throw Trouble("its owner lists the unknown file " + quote(file.name()));
      missing[copy_name(file)] = &file;
    }
    for (const std::string& held : files_.list(folder)) {
      if (missing.erase(held) == 0) files_.remove(fmt::format("{}/{}", folder, held));
    }
    std::uint64_t bytes = 0;
    for (const auto& entry : missing) bytes += entry.second->size();
    check_room(bytes, parts_.broker.budget().free_disk, "disk");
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
    const std::string folder = parts_.home.incoming(name_);
    if (!files_.is_directory(folder)) files_.make_directory(folder);
    v1::FetchResponse listing;
    for (int passes = 1;; ++passes) {
      const model::Time start = Clock::now();
      listing = fetch();
      const bool whole = copy_changes(folder, listing);
      if (whole && listing.sealed()) break;
      if (!current().handover() && (Clock::now() - start < quick_pass || passes >= most_passes))
        ask_for_handover();
      if (!listing.sealed()) std::this_thread::sleep_for(seal_poll);
    }
    for (const v1::File& file : listing.files())
      files_.rename(fmt::format("{}/{}", folder, copy_name(file)), fmt::format("{}/{}", folder, file.name()));
    files_.sync_directory(folder);
    files_.rename(folder, parts_.home.arrived(name_, move_));
    files_.sync_directory(parts_.home.queues_path());
  }

  PartitionFetcher& mover_;
  MemberContext& parts_;
  storage::FileSystem& files_;
  const std::string name_;
  const std::string source_;
  const std::uint64_t move_;
  const bool durable_;
};

void PartitionFetcher::start() {
  agent_.start("fl-mover", [this] { return step(); });
}

void PartitionFetcher::consider(MapRef map) {
  const std::lock_guard lock(mutex_);
  considered_.swap(map);
  agent_.wake();
}

std::string PartitionFetcher::take_image(const std::string& partition, std::uint64_t move) {
  const std::lock_guard lock(mutex_);
  auto entry = images_.extract({partition, move});
  return entry ? std::move(entry.mapped()) : "";
}

model::Duration PartitionFetcher::step() {
  std::unique_lock lock(mutex_);
  const MapRef map = considered_;
  lock.unlock();
  if (!map) return BackgroundThread::until_woken;
  // Not by that map, which may be older than the moves that this thread has made.
  if (untidy_) clear_away(*parts_.registry.map());

  bool waiting = false;
  map->for_each_partition([&](const RecordRef& record, std::uint32_t number, const v1::Partition& partition) {
    if (partition.target() != parts_.name) return;
    waiting = untidy_ = true;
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
    if (!parts_.registry.map()->up.contains(record.partitions[number].owner()))
      backoff.pause = first_move_backoff;
    backoff.until = Clock::now() + backoff.pause;
    move.report(trouble.what());
  }
} catch (const Superseded&) {
  // The next map says how it goes on.
}

void PartitionFetcher::clear_away(const Map& map) try {
  std::set<std::string> folders;
  std::set<Key> moves;
  map.for_each_partition([&](const RecordRef& record, std::uint32_t number, const v1::Partition& partition) {
    if ((arriving(partition) ? partition.owner() : partition.target()) != parts_.name) return;
    const std::string name = record->name_of(number);
    folders.insert({parts_.home.incoming(name), parts_.home.arrived(name, partition.move())});
    moves.emplace(name, partition.move());
  });
  {
    const std::lock_guard lock(mutex_);
    std::erase_if(images_, [&](const auto& entry) { return !moves.contains(entry.first); });
  }
  for (const std::string& name : parts_.home.files().list(parts_.home.queues_path())) {
    const std::string path = parts_.home.folder_of(name);
    if (MemberDirectory::is_in_transit(name) && !folders.contains(path)) parts_.home.remove_folder(path);
  }
  untidy_ = !moves.empty();
} catch (const storage::Error& error) {
  log::warn("disk_error", error.what());
}

}  // namespace fairlane::cluster
