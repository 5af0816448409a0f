#include "server/core/state/clients.hpp"

#include "common/check.hpp"

namespace fairlane::core {
namespace {

constexpr std::int64_t share_bytes = sizeof(Share) + sizeof(GroupCounters);

// Erasing never shrinks a table, so one that was once large would keep its memory for good.
template <class T>
void erase(NameTable<T>& table, const T& named) {
  table.erase(table.find(std::string_view(named.name)));
  if (table.capacity() > 16'384 && table.size() < table.capacity() / 16) table.rehash(0);
}

template <class T>
T& entry_for(std::vector<T>& entries, std::size_t index) {
  if (index >= entries.size()) entries.resize(index + 1);
  return entries[index];
}

}  // namespace

std::uint64_t Source::footprint(std::string_view source_name) {
  return sizeof(Source) + 2 * sizeof(void*) + source_name.size();
}

void Client::set_quota(const Quota& changed, Time now) {
  if (changed.messages_per_second != quota.messages_per_second && paid_until > now) {
    const double owed = std::chrono::duration<double>(paid_until - now).count() *
                        static_cast<double>(quota.messages_per_second);
    const double seconds =
        changed.messages_per_second == 0 ? 0 : owed / static_cast<double>(changed.messages_per_second);
    // A lower rate does not make what was allowed a debt.
    paid_until = std::min(paid_until,
                          now + std::chrono::duration_cast<Duration>(std::chrono::duration<double>(seconds)));
  }
  quota = changed;
}

Clients::Clients(const QueueConfig& config, const Limits& limits, Budget& budget)
    : config_(config), limits_(limits), budget_(budget) {}

Clients::~Clients() {
  for (const auto& client : clients_)
    use_bookkeeping(*client, -static_cast<std::int64_t>(client->bookkeeping_bytes));
  budget_.use_memory(-static_cast<std::int64_t>(memory_bytes_));
  for (; labels_ > 0; --labels_) budget_.return_label();
}

Client* Clients::find(std::string_view name) const {
  const auto found = clients_.find(name);
  return found == clients_.end() ? nullptr : found->get();
}

Client* Clients::add_publisher(std::string_view name, Time now) {
  Client* client = find(name);
  if (client != nullptr && client->publishing) return client;
  if (publishers_ >= limits_.max_clients || (client == nullptr && !make_room(now))) return nullptr;
  return &restore(name);
}

Client* Clients::add_consumer(std::string_view name) {
  const bool has_room =
      find(name) != nullptr || make_room(never) || clients_.size() - publishers_ < limits_.max_clients;
  return has_room ? &find_or_add(name) : nullptr;
}

// Returns false when the queue is at its limit on clients and none of them can be forgotten.
bool Clients::make_room(Time now) {
  const bool full = clients_.size() >= limits_.max_clients;
  if (idle_.empty()) return !full;
  // Names that come and go must not fill the memory either.
  const bool short_of_memory =
      clients_.size() > limits_.max_client_labels && budget_.free_memory() < budget_.memory_limit() / 2;
  for (int tries = full || short_of_memory ? 8 : 0; tries > 0; --tries) {
    if (forget_longest_idle(now)) return true;
  }
  return !full;
}

// A client that is still ahead of its rate goes to the back instead. Forgetting it would give it a new burst.
bool Clients::forget_longest_idle(Time now) {
  Client& client = idle_.front();
  const bool paid = client.paid_until <= now;
  paid ? forget(client) : note_if_idle(client, now);
  return paid;
}

Client& Clients::restore(std::string_view name) {
  Client& client = find_or_add(name);
  if (!std::exchange(client.publishing, true)) ++publishers_;
  return client;
}

Client& Clients::find_or_add(std::string_view name) {
  if (Client* found = find(name)) {
    found->idle_hook.unlink();
    return *found;
  }
  auto client = std::make_unique<Client>(name, budget_.account(name));
  use_bookkeeping(*client, static_cast<std::int64_t>(sizeof(Client) + sizeof(Account) + 2 * name.size()));
  client->quota = config_.quota_of(name);
  if (labels_ < limits_.max_client_labels && budget_.take_label()) {
    ++labels_;
    client->own_counters = std::make_unique<ClientCounters>();
    client->counters = client->own_counters.get();
  } else {
    if (!overflow_counters_) overflow_counters_ = std::make_unique<ClientCounters>();
    client->counters = overflow_counters_.get();
  }
  return **clients_.insert(std::move(client)).first;
}

void Clients::note_if_idle(Client& client, Time now) {
  if (!client.sources.empty() || !client.paused.empty()) return;
  if (std::exchange(client.publishing, false)) --publishers_;
  if (client.consumers != 0) return;
  client.idle_hook.unlink();
  client.idle_since = now;
  idle_.push_back(client);
}

void Clients::forget_idle(Time now) {
  while (next_deadline() <= now) forget_longest_idle(now);
}

void Clients::cancel_rate_debts(Client* client, Time now) {
  const auto cancel = [&](Client& one) { one.paid_until = std::min(one.paid_until, now + quota_burst); };
  if (client != nullptr) return cancel(*client);
  for (const auto& each : clients_) cancel(*each);
}

Time Clients::next_deadline() const {
  return idle_.empty() ? never : idle_.front().idle_since + limits_.client_idle_timeout;
}

void Clients::forget(Client& client) {
  use_bookkeeping(client, -static_cast<std::int64_t>(client.bookkeeping_bytes));
  if (client.own_counters) {
    --labels_;
    budget_.return_label();
  }
  erase(clients_, client);
}

Source& Clients::add_messages(Client& client, std::string_view source_name, std::uint64_t count,
                              std::uint64_t bytes) {
  Source& source = **client.sources.lazy_emplace(source_name, [&](const auto& construct) {
    construct(std::make_unique<Source>(client, source_name));
    use_memory(client, static_cast<std::int64_t>(Source::footprint(source_name)));
    ++source_count_;
  });
  for (std::uint64_t* total : {&source.messages, &client.messages, &messages_}) *total += count;
  for (std::uint64_t* total : {&source.bytes, &client.bytes, &bytes_}) *total += bytes;
  report_disk(client);
  return source;
}

void Clients::remove_messages(Source& source, std::uint64_t count, std::uint64_t bytes) {
  FAIRLANE_CHECK(count <= source.messages);
  bytes = count == source.messages ? source.bytes : std::min(bytes, source.bytes);
  for (std::uint64_t* total : {&source.messages, &source.client->messages, &messages_}) *total -= count;
  for (std::uint64_t* total : {&source.bytes, &source.client->bytes, &bytes_}) *total -= bytes;
  report_disk(*source.client);
}

void Clients::remove(Source& source, Time now) {
  Client& client = *source.client;
  std::uint64_t bytes = Source::footprint(source.name);
  for (Slot slot = 1; source.more_lanes && slot <= source.more_lanes->size(); ++slot)
    bytes += source.find_lane(slot) != nullptr ? sizeof(Lane) : 0;
  use_memory(client, -static_cast<std::int64_t>(bytes));
  --source_count_;
  erase(client.sources, source);
  note_if_idle(client, now);
}

Share& Clients::share(Client& client, Slot slot) {
  if (Share* found = client.find_share(slot)) return *found;
  std::unique_ptr<GroupCounters>& counters = entry_for(client.counters->groups, slot);
  if (!counters) counters = std::make_unique<GroupCounters>();
  use_bookkeeping(client, share_bytes);
  return *(entry_for(client.shares, slot) =
               std::make_unique<Share>(client, *counters, config_.weight_of(client.name)));
}

Lane& Clients::lane(Source& source, Slot slot) {
  if (Lane* found = source.find_lane(slot)) return *found;
  Lane* lane = &source.first_lane;
  if (slot != 0) {
    if (!source.more_lanes) source.more_lanes = std::make_unique<std::vector<std::unique_ptr<Lane>>>();
    lane = (entry_for(*source.more_lanes, slot - 1) = std::make_unique<Lane>()).get();
    use_memory(*source.client, sizeof(Lane));
  }
  lane->share = &share(*source.client, slot);
  return *lane;
}

void Clients::clear(Slot slot) {
  for (const auto& client : clients_) {
    for (const auto& source : client->sources) {
      if (source->find_lane(slot) == nullptr) continue;
      if (slot == 0) {
        std::destroy_at(&source->first_lane);
        std::construct_at(&source->first_lane);
      } else {
        (*source->more_lanes)[slot - 1].reset();
        use_memory(*client, -static_cast<std::int64_t>(sizeof(Lane)));
      }
    }
    if (client->find_share(slot) != nullptr) use_bookkeeping(*client, -share_bytes);
    entry_for(client->shares, slot).reset();
    if (client->own_counters) entry_for(client->own_counters->groups, slot).reset();
  }
  if (overflow_counters_) entry_for(overflow_counters_->groups, slot).reset();
}

void Clients::hold(Source& source, Run& run) {
  run.source = &source;
  use_memory(*source.client, static_cast<std::int64_t>(footprint(run)));
}

void Clients::release(Run& run) {
  const std::uint64_t further_lanes = run.lanes > 1 ? run.lanes - 1 : 0;
  use_memory(*run.source->client,
             -static_cast<std::int64_t>(footprint(run) + further_lanes * SliceList::node_size()));
}

Slice& Clients::append_to_lane(Lane& lane, Run& run) {
  if (run.lanes++ == 0) {
    intrusive_ptr_add_ref(&run);
    count_cached(run, +1);
  } else {
    use_memory(*run.source->client, SliceList::node_size());
  }
  run.kept += run.count();
  return lane.waiting.push_back({&run, 0, run.count()});
}

void Clients::drop(const Slice& slice) {
  Run& run = *slice.run;
  FAIRLANE_CHECK(slice.count() <= run.kept);
  run.kept -= slice.count();
  if (run.kept != 0) return;
  const RunRef reference(&run, /*add_ref=*/false);
  count_cached(run, -1);
  release(run);
}

void Clients::count_cached(const Run& run, int sign) {
  if (config_.storage != Storage::durable) return;
  run.source->client->cached_bytes += sign * footprint(run);
  cached_bytes_ += sign * footprint(run);
}

void Clients::use_memory(Client& client, std::int64_t bytes) {
  client.memory_bytes += bytes;
  memory_bytes_ += bytes;
  client.to_memory.set(client.memory_bytes);
  budget_.use_memory(bytes);
}

void Clients::use_bookkeeping(Client& client, std::int64_t bytes) {
  client.bookkeeping_bytes += bytes;
  client.account->bookkeeping += bytes;
  budget_.use_bookkeeping(bytes);
}

bool Clients::over_share(const Client& client) const {
  return !within_share(client.account->bookkeeping, 0, budget_.free_memory(), 1);
}

void Clients::report_disk(Client& client) const {
  if (config_.storage == Storage::durable) client.to_disk.set(stored_bytes(client.messages, client.bytes));
}

}  // namespace fairlane::core
