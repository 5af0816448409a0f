#include "client/src/dispatch/pool.hpp"

#include <algorithm>
#include <span>
#include <utility>

#include "client/src/dispatch/handler_invoker.hpp"

namespace fairlane::detail {
namespace {

// How long a thread stays with one source to gather messages for `commit`.
constexpr std::chrono::milliseconds commit_batch_time{2};

}  // namespace

Pool::Pool(const ConsumerOptions& options, const Consumer::Handler& handler, std::function<void(bool)> wake)
    : options_(options), handler_(handler), wake_(std::move(wake)) {
  try {
    while (threads_.size() < options.threads) threads_.emplace_back([this] { work(); });
  } catch (...) {
    finish();
    throw;
  }
}

void Pool::add(Response response, bool ordered) {
  const auto shared = std::make_shared<const Response>(std::move(response));
  const Time now = Clock::now();
  const std::lock_guard lock(mutex_);
  if (!shared->revoked.empty()) {
    for (auto& entry : sources_) {
      for (const TagRange tags : shared->revoked) revoke(entry.second, tags);
    }
    rebuild_ready_queue();
  }
  for (const Delivery& delivery : shared->deliveries) {
    Source* source = nullptr;
    Tag tag = delivery.tags.first;
    wire::Reader reader(delivery.encoded_messages);
    for (wire::Field field; reader.next(field);) {
      if (field.key != fields::bytes(fields::Delivery::messages)) continue;
      if (source == nullptr || !ordered) {
        // A client's name has no control character, so the key is unambiguous.
        const auto [entry, is_new] = sources_.try_emplace(
            ordered ? std::string(delivery.client).append(1, '\n').append(delivery.source)
                    : std::to_string(delivery.first_id + (tag - delivery.tags.first)));
        source = &entry->second;
        if (is_new) {
          source->key = &entry->first;
          source->ordered = ordered;
          make_ready(*source, now);
          startable_.notify_one();
        }
      }
      source->jobs.push_back({shared, &delivery, field.bytes, tag++});
      ++waiting_;
      waiting_bytes_ += field.bytes.size();
    }
  }
}

void Pool::make_ready(Source& source, Time now) {
  source.ready_since = now;
  ready_.push_back(&source);
}

void Pool::revoke(Source& source, TagRange tags) {
  for (Tag* const tag : {&source.tag, &source.blocked_by}) {
    if (*tag >= tags.first && *tag < tags.end()) *tag = 0;
  }
  for (Finished& job : source.finished) {
    if (job.tag >= tags.first && job.tag < tags.end()) job.tag = 0;
  }
  drop_waiting(source, tags);
}

void Pool::drop_waiting(Source& source, TagRange tags) {
  const auto first = std::ranges::lower_bound(source.jobs, tags.first, {}, &Job::tag);
  const auto end = std::ranges::lower_bound(source.jobs, tags.end(), {}, &Job::tag);
  for (auto job = first; job != end; ++job) {
    --waiting_;
    waiting_bytes_ -= job->encoded.size();
  }
  source.jobs.erase(first, end);
}

// Rebuilds ready_ in the order of delivery after revocations, and erases the sources that have nothing left.
void Pool::rebuild_ready_queue() {
  ready_.clear();
  for (auto entry = sources_.begin(); entry != sources_.end();) {
    Source& source = entry->second;
    const bool is_free = !source.running && source.blocked_by == 0;
    if (is_free && !source.jobs.empty()) ready_.push_back(&source);
    entry = is_free && source.jobs.empty() ? sources_.erase(entry) : std::next(entry);
  }
  std::ranges::sort(ready_, {}, [](const Source* source) { return source->jobs.front().tag; });
  if (!ready_.empty()) startable_.notify_all();
}

Pool::Report Pool::report() {
  const std::lock_guard lock(mutex_);
  woken_ = false;
  Report report = std::exchange(report_, {});
  report.busy_threads = busy_threads_;
  report.waiting = waiting_;
  report.waiting_bytes = waiting_bytes_;
  report.behind = waiting_ - ready_.size();
  report.starved = busy_threads_ + ready_.size() < options_.threads;
  if (!ready_.empty()) report.ready_since = ready_.front()->ready_since;
  report.last_start = last_start_;
  report.stopped = stopped_;
  return report;
}

std::vector<TagRange> Pool::release_waiting() {
  const std::lock_guard lock(mutex_);
  std::vector<Tag> tags = report_.acks;
  for (const Nack& nack : report_.nacks) tags.push_back(nack.tag);
  for (auto& [key, source] : sources_) {
    drop_waiting(source, {0, UINT64_MAX});
    if (!source.running) continue;
    tags.push_back(source.tag);
    for (const Finished& job : source.finished) tags.push_back(job.tag);
  }
  rebuild_ready_queue();

  std::ranges::sort(tags);
  std::vector<TagRange> kept;
  for (const Tag tag : tags) {
    if (tag == 0) continue;
    if (kept.empty() || kept.back().end() < tag) kept.push_back({tag});
    kept.back().count = tag + 1 - kept.back().first;
  }
  return kept;
}

std::vector<std::uint64_t> Pool::take_lost_acks() {
  const std::lock_guard lock(mutex_);
  return std::exchange(lost_acks_, {});
}

std::vector<TagRange> Pool::worth_extending(Tag end, Time limit) const {
  const std::lock_guard lock(mutex_);
  std::vector<Tag> gaps;
  for (const auto& [key, source] : sources_) {
    if (source.running && source.running_since < limit) gaps.push_back(source.tag);
  }
  if (gaps.size() == options_.threads) return {};
  gaps.push_back(end);
  std::ranges::sort(gaps);
  std::vector<TagRange> ranges;
  Tag first = 1;
  for (const Tag gap : gaps) {
    if (gap > first) ranges.push_back({first, gap - first});
    first = gap + 1;
  }
  return ranges;
}

void Pool::set_paused(bool paused) {
  const std::lock_guard lock(mutex_);
  if (std::exchange(paused_, paused) && !paused) startable_.notify_all();
}

void Pool::forget() {
  const std::lock_guard lock(mutex_);
  for (auto& entry : sources_) revoke(entry.second, {0, UINT64_MAX});
  rebuild_ready_queue();
  lost_acks_.insert(lost_acks_.end(), report_.ack_ids.begin(), report_.ack_ids.end());
  report_ = {};
  ++stream_;
}

void Pool::stop() {
  const std::lock_guard lock(mutex_);
  stopped_ = true;
  startable_.notify_all();
}

std::exception_ptr Pool::finish() {
  stop();
  for (std::thread& thread : std::exchange(threads_, {})) thread.join();
  return error_;
}

void Pool::work() {
  Lock lock(mutex_);
  for (;;) {
    startable_.wait(lock, [&] { return stopped_ || (!paused_ && !ready_.empty()); });
    if (stopped_) return;
    Source& source = *ready_.front();
    ready_.pop_front();
    source.running = true;
    ++busy_threads_;
    try {
      run_source(source, lock);
    } catch (...) {
      if (!lock.owns_lock()) lock.lock();
      if (!error_) error_ = std::current_exception();
      stopped_ = true;
    }
    --busy_threads_;
    source.running = false;
    if (source.blocked_by == 0 && source.jobs.empty()) {
      sources_.erase(sources_.find(*source.key));
    } else if (source.blocked_by == 0) {
      make_ready(source, Clock::now());
    }
    const bool stopped = stopped_;
    if (std::exchange(woken_, true) && !stopped) continue;
    lock.unlock();
    wake_(stopped);
    lock.lock();
  }
}

void Pool::run_source(Source& source, Lock& lock) {
  const std::uint64_t stream = stream_;
  const Time start = source.running_since = last_start_ = Clock::now();
  const std::size_t client = client_hash(source.jobs.front().delivery->client);
  std::vector<Finished>& handled = source.finished;
  handled.clear();
  std::optional<Nack> nack;
  do {
    const Job job = std::move(source.jobs.front());
    source.jobs.pop_front();
    --waiting_;
    waiting_bytes_ -= job.encoded.size();
    source.tag = job.tag;
    lock.unlock();
    nack = handle(job);
    lock.lock();
    if (!nack) handled.push_back({source.tag, job.id()});
  } while (options_.commit && !nack && may_start() && stream == stream_ && !source.jobs.empty() &&
           Clock::now() - start < commit_batch_time);

  std::size_t safe = handled.size();
  if (options_.commit && !handled.empty()) {
    lock.unlock();
    safe = std::min(options_.commit(handled.size()), handled.size());
    lock.lock();
  }
  if (safe < handled.size()) stopped_ = true;
  for (const Finished& job : std::span(handled).first(safe)) {
    if (job.tag != 0) report_.acks.push_back(job.tag);
    (job.tag != 0 ? report_.ack_ids : lost_acks_).push_back(job.id);
  }
  if (stream != stream_) return;

  report_.samples.push_back({handled.size() + (nack ? 1 : 0), Clock::now() - start, client});
  // The broker would ignore the nack of a revoked tag, so the source would never be unblocked.
  if (nack && safe == handled.size() && source.tag != 0) {
    if (source.ordered) source.blocked_by = nack->tag;
    report_.nacks.push_back(std::move(*nack));
  }
}

std::optional<Pool::Nack> Pool::handle(const Job& job) const {
  Message message;
  HandlerInvoker::describe(message, *job.delivery, job.id());
  HandlerInvoker::load(message, job.encoded);
  HandlerInvoker::call(handler_, message, options_);
  if (!message.nacked_) return std::nullopt;
  return Nack{job.tag, message.retry_after_, std::move(message.reason_)};
}

}  // namespace fairlane::detail
