#include "server/core/clients.hpp"

#include "server/core/check.hpp"

namespace fairlane::core {
namespace {

// Erasing never shrinks a table, so one that was once large would keep its memory for good.
template <class T>
void erase(NameTable<T>& table, const T& named) {
  table.erase(table.find(std::string_view(named.name)));
  if (table.capacity() > 16'384 && table.size() < table.capacity() / 16) table.rehash(0);
}

}  // namespace

Source::Source(Client& of, std::string_view source_name) : client(&of), name(source_name), lane(of.share) {}

std::uint64_t Source::footprint(std::string_view source_name) {
  return sizeof(Source) + 2 * sizeof(void*) + source_name.size();
}

Clients::Clients(const QueueConfig& config, const Limits& limits, Budget& budget)
    : config_(config), limits_(limits), budget_(budget) {}

Clients::~Clients() {
  FAIRLANE_CHECK(memory_bytes_ == 0);
  for (; labels_ > 0; --labels_) budget_.return_label();
}

Client* Clients::find_or_add(std::string_view name) {
  if (const auto found = clients_.find(name); found != clients_.end()) {
    (*found)->idle_hook.unlink();
    return found->get();
  }
  if (clients_.size() >= limits_.max_clients) {
    if (idle_.empty()) return nullptr;
    forget(idle_.front());
  }

  const auto weight = config_.weights.find(name);
  auto client = std::make_unique<Client>(name, weight == config_.weights.end() ? 1 : weight->second);
  if (labels_ < limits_.max_client_labels && budget_.take_label()) {
    ++labels_;
    client->own_counters = std::make_unique<ClientCounters>();
    client->counters = client->own_counters.get();
  } else {
    if (!overflow_counters_) overflow_counters_ = std::make_unique<ClientCounters>();
    client->counters = overflow_counters_.get();
  }
  return clients_.insert(std::move(client)).first->get();
}

void Clients::note_if_idle(Client& client, Time now) {
  if (!client.sources.empty() || client.consumers != 0 || !client.paused.empty()) return;
  client.idle_hook.unlink();
  client.idle_since = now;
  idle_.push_back(client);
}

void Clients::forget_idle(Time now) {
  while (next_deadline() <= now) forget(idle_.front());
}

Time Clients::next_deadline() const {
  return idle_.empty() ? never : idle_.front().idle_since + limits_.client_idle_timeout;
}

void Clients::forget(Client& client) {
  if (client.own_counters) {
    --labels_;
    budget_.return_label();
  }
  erase(clients_, client);
}

Run& Clients::hold(Client& client, std::string_view source_name, RunRef run) {
  std::uint64_t bytes = footprint(*run);
  Source& source = **client.sources.lazy_emplace(source_name, [&](const auto& construct) {
    construct(std::make_unique<Source>(client, source_name));
    bytes += Source::footprint(source_name);
    ++source_count_;
  });
  ++source.runs;
  run->source = &source;
  use_memory(client, static_cast<std::int64_t>(bytes));
  return *run.detach();
}

void Clients::release(Run& run, Time now) {
  const RunRef held(&run, /*add_ref=*/false);
  Source& source = *run.source;
  Client& client = *source.client;
  std::uint64_t bytes = footprint(run);
  if (--source.runs == 0) {
    bytes += Source::footprint(source.name);
    --source_count_;
    erase(client.sources, source);
    note_if_idle(client, now);
  }
  use_memory(client, -static_cast<std::int64_t>(bytes));
}

void Clients::use_memory(Client& client, std::int64_t bytes) {
  client.memory_bytes += bytes;
  memory_bytes_ += bytes;
  budget_.use_memory(bytes);
}

void Clients::report(FairnessMeter& meter, QueueStats& stats) const {
  ClientStats overflow{std::string(overflow_label)};
  JainIndex index;
  double served = 0;
  for (const auto& client : clients_) {
    const FairnessMeter::Service service = meter.read(client->share.account);
    if (service.due > 0) index.add(service.received / service.due);
    served += service.received;
    ClientStats& entry = client->own_counters
                             ? stats.clients.emplace_back(ClientStats{client->name, *client->counters})
                             : overflow;
    entry.share += service.received;
    entry.entitled += service.due;
  }
  if (overflow_counters_) {
    overflow.counters = *overflow_counters_;
    stats.clients.push_back(std::move(overflow));
  }
  for (ClientStats& entry : stats.clients) {
    entry.share = served > 0 ? entry.share / served : 0;
    entry.entitled = served > 0 ? std::min(1.0, entry.entitled / served) : 0;
  }
  stats.fairness_index = index.value();
}

}  // namespace fairlane::core
