#include "server/runtime/disk/disk.hpp"

#include <pthread.h>

#include <condition_variable>
#include <future>
#include <map>
#include <mutex>
#include <thread>

#include <fmt/core.h>
#include <boost/asio/io_context.hpp>
#include <boost/asio/post.hpp>
#include <boost/asio/steady_timer.hpp>
#include <boost/asio/strand.hpp>

#include "common/text.hpp"
#include "server/logging/log.hpp"
#include "server/storage/directory/catalog.hpp"
#include "server/storage/queue_store.hpp"

namespace fairlane::runtime {
namespace {

namespace asio = boost::asio;
using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;
using Strand = asio::strand<asio::io_context::executor_type>;

constexpr auto poll_interval = 250ms;
// Compactor looks at every segment, which is too much after each commit.
constexpr auto maintenance_delay = 20ms;
constexpr auto maintenance_backoff = 1s;
constexpr auto warning_interval = 10s;

model::Refusal refusal_for(const std::string& queue, const storage::Error& error) {
  using enum storage::Error::Kind;
  if (error.kind() == no_space)
    return {model::Reason::disk_full,
            fmt::format("the disk is full for queue {}: {}", quote(queue), error.what())};
  if (error.kind() == folder_missing)
    return {model::Reason::queue_damaged,
            fmt::format("queue {} refuses service, as {}: restore it and restart the broker, or give its "
                        "messages up by deleting the queue or with `fairlaned repair`",
                        quote(queue), error.what())};
  if (error.kind() != damaged && error.kind() != unknown_version)
    return {model::Reason::disk_failed,
            fmt::format("the disk failed for queue {}: {}", quote(queue), error.what())};
  return {model::Reason::queue_damaged,
          fmt::format("queue {} {}: {}", quote(queue),
                      error.kind() == damaged
                          ? "is damaged, and refuses service until `fairlaned repair` has been run"
                          : "cannot be read",
                      error.what())};
}

}  // namespace

struct Disk::Pool {
  Pool(const config::Settings& settings, SharedBudget& shared)
      : budget(shared),
        file_system(storage::real_file_system([this](model::Duration took) {
          const std::lock_guard lock(mutex);
          stats.syncs.observe(took, 1);
        })),
        directory(*file_system,
                  {settings.data_dir, settings.segment_bytes, settings.max_producers,
                   [](const std::string& note) { log::warn("storage_note", note); }},
                  storage::DataDirectory::Use::serve) {}

  void measure_space() {
    directory.measure_space();
    budget.free_disk.store(directory.free_for_messages(), std::memory_order_relaxed);
  }
  void poll(bool was_low);

  void count_task(int change) {
    const std::lock_guard lock(mutex);
    tasks += change;
    if (tasks == 0) idle.notify_all();
  }
  void wait_until_idle() {
    std::unique_lock lock(mutex);
    idle.wait(lock, [&] { return tasks == 0; });
  }

  SharedBudget& budget;
  std::mutex mutex;
  std::condition_variable idle;
  // The mutex guards these three. A queue stays in `queues` until its removal is done.
  Stats stats;
  int tasks = 0;
  std::map<std::string, std::weak_ptr<Files>> queues;

  const std::unique_ptr<storage::FileSystem> file_system;
  storage::DataDirectory directory;
  asio::io_context context;
  asio::steady_timer poll_timer{context};
  // This clock serves only to detect a step of the wall clock.
  const storage::LogClock clock{std::nullopt, storage::real_clocks()};
  storage::ClockOffsets clock_offsets;
  std::vector<std::thread> threads;
};

class Disk::Files final : public QueueFiles, public std::enable_shared_from_this<Files> {
 public:
  Files(Pool& pool, std::string name, Strand strand)
      : pool_(pool), name_(std::move(name)), strand_(std::move(strand)), timer_(strand_) {}

  static std::shared_ptr<Files> add(Pool& pool, const std::string& name) {
    const std::lock_guard lock(pool.mutex);
    std::weak_ptr<Files>& entry = pool.queues[name];
    const auto earlier = entry.lock();
    auto files =
        std::make_shared<Files>(pool, name, earlier ? earlier->strand_ : asio::make_strand(pool.context));
    entry = files;
    return files;
  }

  void create(const model::QueueConfig& config) {
    run([this, config] {
      store_ = std::make_unique<storage::QueueStore>(pool_.directory, config, storage::random_salt());
      attempt([&] { store_->define(); });
    });
  }

  void open(RecoveredQueue& found) {
    run([this, &found] {
      const model::Outcome failure = attempt([&] {
        if (const storage::CatalogEntry entry(pool_.directory, name_); entry.missing_folder())
          found.config = entry.read().config.value_or(found.config);
        storage::QueueStore::Opened opened = storage::QueueStore::open(pool_.directory, name_);
        store_ = std::move(opened.store);
        found.config = store_->config();
        found.contents = std::move(opened.contents);
      });
      if (failure && !has_fault_)
        set_fault({failure->reason, failure->message + "; restart the broker to try again"});
    });
  }

  void start(std::function<void()> started, std::function<void()> faulted) override {
    run([this, started = std::move(started), faulted = std::move(faulted)]() mutable {
      started();
      if (has_fault_) return faulted();
      faulted_ = std::move(faulted);
      maintain_at(Clock::now());
    });
  }

  void define(std::function<void(model::Outcome)> done) override {
    run([this, done = std::move(done)] { done(attempt([&] { store_->define(); })); });
  }

  void redefine(model::QueueConfig config, std::function<void(model::Outcome)> done) override {
    run([this, config = std::move(config), done = std::move(done)] {
      done(attempt([&] { store_->redefine(config); }));
      maintain_at(Clock::now() + maintenance_delay);
    });
  }

  void commit(core::Commit commit, std::function<void(core::Commit, model::Outcome)> done) override {
    run([this, commit = std::move(commit), done = std::move(done)]() mutable {
      // Acks are still worth keeping for after the repair.
      model::Outcome outcome =
          has_fault_ && !commit.requests.empty() ? fault_ : attempt([&] { store_->commit(commit); });
      pool_.measure_space();
      done(std::move(commit), std::move(outcome));
      maintain_at(Clock::now() + maintenance_delay);
    });
  }

  void load(std::vector<core::Load> loads, NodeMemory memory,
            std::function<void(std::vector<core::Load>, model::Outcome)> done) override {
    run([this, loads = std::move(loads), memory, done = std::move(done)]() mutable {
      model::Outcome outcome =
          attempt([&] { store_->load(loads, [&](std::size_t size) { return memory.allocate(size); }); });
      done(std::move(loads), std::move(outcome));
    });
  }

  void remove(std::function<void(model::Outcome)> done) override {
    run([this, done = std::move(done)] {
      if (!removed_ && (store_ || missing_)) {
        removal_ = attempt(
            [&] { store_ ? store_->remove() : storage::QueueStore::discard(pool_.directory, name_); });
        release_store();
      }
      done(removal_);
    });
  }

  void close(std::function<void()> done) override {
    run([this, done = std::move(done)] {
      release_store();
      done();
    });
  }

  void wait_until_done() {
    const auto reached = std::make_shared<std::promise<void>>();
    run([reached] { reached->set_value(); });
    reached->get_future().wait();
  }

  void maintain_now() {
    run([this] { maintain_at(Clock::now()); });
  }

  const model::Refusal* fault() const override { return has_fault_ ? &*fault_ : nullptr; }
  bool missing() const override { return missing_; }
  std::uint64_t disk_bytes() const override { return disk_bytes_; }

 private:
  template <class Task>
  void run(Task task) {
    pool_.count_task(+1);
    asio::post(strand_, [self = shared_from_this(), task = std::move(task)]() mutable {
      task();
      self->pool_.count_task(-1);
    });
  }

  void release_store() {
    store_.reset();
    removed_ = true;
    pool_.measure_space();
    const std::lock_guard lock(pool_.mutex);
    const auto entry = pool_.queues.find(name_);
    if (entry != pool_.queues.end() && entry->second.lock().get() == this) pool_.queues.erase(entry);
  }

  model::Outcome attempt(const std::function<void()>& action) {
    if (removed_) return model::deleted(name_);
    try {
      action();
      if (store_) disk_bytes_ = store_->disk_bytes();
      return std::nullopt;
    } catch (const storage::Error& error) {
      model::Refusal refusal = refusal_for(name_, error);
      if (error.kind() == storage::Error::Kind::folder_missing) missing_ = true;
      if (refusal.reason == model::Reason::queue_damaged) {
        set_fault(refusal);
      } else if (Clock::now() >= quiet_until_) {
        quiet_until_ = Clock::now() + warning_interval;
        log::warn("disk_error", refusal.message, {{"queue", name_}});
      }
      const std::lock_guard lock(pool_.mutex);
      ++pool_.stats.errors;
      return refusal;
    }
  }

  void set_fault(const model::Refusal& why) {
    if (has_fault_) return;
    log::error("queue_damaged", why.message, {{"queue", name_}});
    fault_ = why;
    has_fault_ = true;
    if (faulted_) faulted_();
  }

  void maintain_at(model::Time time) {
    if (time >= maintenance_at_) return;
    maintenance_at_ = time;
    timer_.expires_at(time);
    timer_.async_wait([weak = weak_from_this()](const boost::system::error_code& cancelled) {
      if (const auto self = weak.lock(); self && !cancelled) self->maintain();
    });
  }

  void maintain() {
    maintenance_at_ = model::never;
    if (has_fault_ || removed_) return;
    model::Time due = Clock::now() + maintenance_backoff;
    attempt([&] { due = store_->maintain(Clock::now()); });
    pool_.measure_space();
    maintain_at(due);
  }

  Pool& pool_;
  const std::string name_;
  const Strand strand_;
  std::atomic<std::uint64_t> disk_bytes_{0};
  // `fault_` is written once, before this is set.
  std::atomic<bool> has_fault_{false};
  model::Outcome fault_;
  std::atomic<bool> missing_{false};

  // Only the strand uses the rest.
  std::unique_ptr<storage::QueueStore> store_;
  std::function<void()> faulted_;
  asio::steady_timer timer_;
  model::Time maintenance_at_ = model::never;
  model::Time quiet_until_;
  bool removed_ = false;
  model::Outcome removal_;
};

// The free space is polled because other programs change it too. Idle queues run their maintenance when space
// runs short, to reclaim dead space, and when the wall clock has stepped, to record the step.
void Disk::Pool::poll(bool was_low) {
  measure_space();
  const bool low = directory.low_on_space();
  const storage::ClockOffsets offsets = clock.read(storage::real_clocks()).offsets;
  const bool stepped = !offsets.agrees_with(clock_offsets);
  if (stepped) clock_offsets = offsets;
  if (stepped || (low && !was_low)) {
    std::unique_lock lock(mutex);
    const auto all = queues;
    lock.unlock();
    for (const auto& entry : all) {
      if (const auto files = entry.second.lock()) files->maintain_now();
    }
  }
  poll_timer.expires_after(poll_interval);
  poll_timer.async_wait([this, low](const boost::system::error_code&) { poll(low); });
}

Disk::Disk(const config::Settings& settings, SharedBudget& budget)
    : pool_(std::make_unique<Pool>(settings, budget)) {
  pool_->poll(true);
  for (std::uint32_t i = 0; i < settings.disk_threads; ++i) {
    pool_->threads.emplace_back([this] {
      pthread_setname_np(pthread_self(), "fl-disk");
      join_shared_arena();
      pool_->context.run();
    });
  }
}

Disk::~Disk() { stop(); }

void Disk::stop() {
  if (pool_->threads.empty()) return;
  pool_->wait_until_idle();
  pool_->context.stop();
  for (std::thread& thread : std::exchange(pool_->threads, {})) thread.join();
}

std::vector<Disk::RecoveredQueue> Disk::recover() {
  const std::vector<std::string> names = pool_->directory.queue_names();
  std::vector<RecoveredQueue> found(names.size());
  for (std::size_t i = 0; i < names.size(); ++i) {
    const auto files = Files::add(*pool_, names[i]);
    found[i].config.name = names[i];
    found[i].files = files;
    files->open(found[i]);
  }
  pool_->wait_until_idle();
  return found;
}

Disk::RecoveredQueue Disk::recover(const std::string& name) {
  const auto files = Files::add(*pool_, name);
  RecoveredQueue found{{name}, files};
  files->open(found);
  files->wait_until_done();
  return found;
}

void Disk::discard(const std::string& name) {
  storage::QueueStore::discard(pool_->directory, name);
  pool_->directory.measure_space();
}

void Disk::add_to_catalog(const model::QueueConfig& config) {
  storage::CatalogEntry(pool_->directory, config.name).write(config, 0);
}

void Disk::remove_from_catalog(const std::string& name) {
  storage::CatalogEntry(pool_->directory, name).remove();
}

std::shared_ptr<QueueFiles> Disk::create(const model::QueueConfig& config) {
  const auto files = Files::add(*pool_, config.name);
  files->create(config);
  return files;
}

Disk::Stats Disk::stats() const {
  const std::lock_guard lock(pool_->mutex);
  Stats stats = pool_->stats;
  stats.free_bytes = pool_->directory.free_bytes();
  return stats;
}

}  // namespace fairlane::runtime
