#include "server/storage/queue_store.hpp"

#include <algorithm>

#include "server/storage/compaction/compactor.hpp"
#include "server/storage/directory/catalog.hpp"
#include "server/storage/log/recovery.hpp"
#include "server/storage/log/run_reader.hpp"

namespace fairlane::storage {
namespace {

// Limits one call of load() as a whole, because each load may exceed its own limit by one large message.
constexpr std::uint64_t max_loaded_bytes = 16 << 20;
constexpr std::chrono::seconds clock_retry_interval{1};

}  // namespace

struct QueueStore::OpenLog {
  OpenLog(DataDirectory& directory, Log found)
      : log(std::move(found)),
        appender(log, directory.options().segment_bytes),
        compactor(directory, log, appender) {}

  Log log;
  Appender appender;
  Compactor compactor;
};

QueueStore::QueueStore(DataDirectory& directory, model::QueueConfig config, std::uint64_t salt)
    : directory_(directory),
      config_(std::move(config)),
      open_(std::make_unique<OpenLog>(directory,
                                      Log{{&directory.files(), directory.queue_path(config_.name), salt},
                                          LogState(directory.options().max_producers),
                                          {},
                                          LogClock(std::nullopt, directory.options().clocks())})) {}

QueueStore::~QueueStore() = default;

QueueStore::Opened QueueStore::open(DataDirectory& directory, const std::string& name) {
  const CatalogEntry entry(directory, name);
  if (const std::optional<Error> missing = entry.missing_folder()) throw Error(*missing);
  Definition definition = read_definition({&directory.files(), directory.queue_path(name)}, name);
  if (definition.damage) throw Error(*definition.damage);
  Opened opened{std::make_unique<QueueStore>(directory, std::move(*definition.config), *definition.salt)};
  QueueStore& store = *opened.store;
  store.named_ = store.defined_ = true;
  store.outdated_ = definition.version < format_version;
  if (store.config_.storage == model::Storage::durable) {
    store.guarded(/*may_use_reserve=*/true, [&] {
      RecoveredLog recovery = recover(directory, store.open_->log.folder, store.config_);
      store.open_ = std::make_unique<OpenLog>(directory, std::move(recovery.log));
      opened.contents = std::move(recovery.contents);
    });
    const Definition copy = entry.read();
    store.in_catalog_ = !copy.damage && copy.config == store.config_ && copy.salt == definition.salt;
  }
  store.try_to_register_folder();
  return opened;
}

template <class Action>
void QueueStore::guarded(bool may_use_reserve, Action action) {
  try {
    action();
  } catch (const Error& error) {
    if (error.kind() == Error::Kind::no_space && may_use_reserve && directory_.release_reserve())
      return guarded(false, action);
    if (error.kind() != Error::Kind::damaged) throw;
    // Without its index the segment is read at the next start, which then finds the damage at once.
    for (const Segment& segment : open_->log.segments) {
      const QueueFolder& folder = open_->log.folder;
      if (error.path() == folder.path_of(segment.name.log_file()))
        folder.try_to_remove(segment.name.index_file());
    }
    throw;
  }
}

std::uint64_t QueueStore::disk_bytes() const {
  std::uint64_t bytes = 0;
  for (const Segment& segment : open_->log.segments) bytes += segment.file_bytes() + segment.index_bytes;
  return bytes;
}

void QueueStore::define() {
  if (definition_unknown_) replace_definition(config_);
  if (defined_) return;
  if (!folder_made_) make_folder();
  folder_made_ = true;
  register_folder();
  defined_ = true;
}

// The folder is filled under a scratch name, so that it appears whole or not at all.
void QueueStore::make_folder() {
  Log& log = open_->log;
  log.state.match_groups(config_);
  const QueueFolder scratch{log.folder.files, directory_.scratch_path(config_.name), log.folder.salt};
  if (named_) {
    scratch.files->rename(log.folder.path, scratch.path);
    named_ = false;
  }
  clear_scratch(directory_, config_.name);
  scratch.files->make_directory(scratch.path);
  write_definition(scratch, config_);
  if (config_.storage == model::Storage::durable) log.segments = {create_segment(scratch, 1, log.state)};
  scratch.sync();
  scratch.files->rename(scratch.path, log.folder.path);
  named_ = true;
  scratch.files->sync_directory(directory_.queues_path());
}

void QueueStore::register_folder() {
  if (outdated_) replace_definition(config_);
  if (in_catalog_) return;
  const CatalogEntry entry(directory_, config_.name);
  config_.storage == model::Storage::durable ? entry.write(config_, open_->log.folder.salt) : entry.remove();
  in_catalog_ = true;
}

void QueueStore::try_to_register_folder() {
  try {
    register_folder();
  } catch (const Error&) {
    // The queue can still be drained, but it stores no message until this has succeeded.
  }
}

void QueueStore::redefine(model::QueueConfig config) {
  define();
  try {
    guarded(/*may_use_reserve=*/true, [&] { replace_definition(config); });
  } catch (const Error&) {
    open_->log.folder.abandon_file(definition_file);
    try {
      define();
    } catch (const Error&) {
      // The first failure is the one to report.
    }
    throw;
  }
  config_ = std::move(config);
  in_catalog_ = false;
  try_to_register_folder();
}

void QueueStore::replace_definition(const model::QueueConfig& config) {
  write_definition(open_->log.folder, config);
  definition_unknown_ = true;
  open_->log.folder.sync();
  definition_unknown_ = outdated_ = false;
}

// Emptying a folder is safe only once no crash can give it back its old name.
void QueueStore::clear_scratch(DataDirectory& directory, const std::string& name) {
  const std::string scratch = directory.scratch_path(name);
  if (!directory.files().is_directory(scratch)) return;
  directory.files().sync_directory(directory.queues_path());
  directory.remove_folder(scratch);
}

void QueueStore::discard(DataDirectory& directory, const std::string& name) {
  CatalogEntry(directory, name).remove();
  clear_scratch(directory, name);
  if (!directory.files().is_directory(directory.queue_path(name))) return;
  directory.files().rename(directory.queue_path(name), directory.scratch_path(name));
  clear_scratch(directory, name);
}

void QueueStore::remove() {
  if (!named_) return clear_scratch(directory_, config_.name);
  guarded(/*may_use_reserve=*/true, [&] { discard(directory_, config_.name); });
}

void QueueStore::commit(const core::Commit& commit) {
  define();
  const bool only_duplicates =
      std::all_of(commit.requests.begin(), commit.requests.end(), [](const auto& request) {
        return request.publication.duplicate ||
               (request.publication.batches().empty() && request.publication.producer_id.empty());
      });
  if (only_duplicates && !commit.has_progress()) return;
  if (!only_duplicates) register_folder();
  try {
    guarded(/*may_use_reserve=*/only_duplicates, [&] { open_->appender.commit(commit, read_clock()); });
  } catch (const Error& error) {
    if (open_->appender.tail_unknown()) throw Error(Error::Kind::failed, error.what());
    throw;
  }
}

void QueueStore::load(std::vector<core::Load>& loads, const std::function<void*(std::size_t)>& allocate) {
  // The spans are read in the order of the log, so that lanes with neighbouring messages share their reads.
  std::vector<std::pair<core::Span, std::size_t>> wanted;
  for (std::size_t i = 0; i < loads.size(); ++i) {
    for (const core::Span& span : loads[i].spans) wanted.emplace_back(span, i);
  }
  std::sort(wanted.begin(), wanted.end(),
            [](const auto& one, const auto& other) { return one.first.first < other.first.first; });

  guarded(/*may_use_reserve=*/false, [&] {
    RunReader runs(open_->log);
    const LogClock& clock = open_->log.clock;
    const LogTime now = read_clock().time;
    std::vector<std::uint64_t> used(loads.size());
    std::uint64_t total = 0;
    for (auto [span, i] : wanted) {
      while (span.count > 0 && used[i] < loads[i].max_bytes && total < max_loaded_bytes) {
        const RunRecord found = runs.read(span, loads[i].max_bytes - used[i]);
        const std::size_t size = model::Run::allocation_size(found.count, found.messages.size());
        model::RunRef run = model::Run::create(allocate(size), runs.ends(), found.messages);
        run->first_id = found.first_id;
        run->publish_time = found.publish_time;
        // Only a wrong wall clock in version 1 can have produced a time in the future.
        run->ready_at =
            clock.to_steady(found.stored_at <= now ? found.stored_at : clock.started()) + found.delay;
        loads[i].runs.push_back(
            {std::move(run), std::string(found.client), std::string(found.source), found.delay});
        used[i] += size;
        total += size;
        span = {found.end_id(), span.count - found.count};
      }
    }
  });
}

model::Time QueueStore::maintain(model::Time now) {
  define();
  model::Time due = model::never;
  if (config_.storage == model::Storage::durable)
    guarded(/*may_use_reserve=*/true, [&] { due = open_->compactor.step(now); });
  return record_clock_step() ? due : std::min(due, now + clock_retry_interval);
}

ClockReading QueueStore::read_clock() const { return open_->log.clock.read(directory_.options().clocks()); }

// Writes an empty commit if the wall clock has been set. Otherwise a start after a reboot would mistake the
// step for time that has passed.
bool QueueStore::record_clock_step() {
  const LogState& state = open_->log.state;
  const ClockReading now = read_clock();
  if ((state.clock() && state.clock()->offsets.agrees_with(now.offsets)) ||
      !state.has_unacked({0}, state.next_id()))
    return true;
  core::Commit nothing;
  for (const auto& entry : state.groups()) nothing.groups.push_back({entry.first});
  try {
    open_->appender.commit(nothing, now);
    return true;
  } catch (const Error&) {
    // Compaction has to continue, because it may free the space that this commit needs.
    return false;
  }
}

}  // namespace fairlane::storage
