#include "server/service/admin/listings.hpp"

#include <map>

#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>

#include "server/model/partition_names.hpp"
#include "server/service/admin/scoped.hpp"

namespace fairlane::service {
namespace {

using Order = PageRequest::Order;

// A page token has one for each partition, which says how far that has been shown.
constexpr std::string_view cursor_separator = ".";
constexpr std::size_t largest_page = 1000;

// The longer wait comes first.
std::uint64_t by_age(Duration wait) { return ~static_cast<std::uint64_t>(wait.count()); }

// An entry's place in its partition's listing.
PageKey own_key(const SourceInfo& source, Order order) {
  return {order == Order::name             ? 0
          : order == Order::oldest_message ? source.oldest_id.value
                                           : ~source.backlog,
          source.client, source.name};
}
PageKey own_key(const ConsumerInfo& consumer, Order) { return {consumer.id, "", ""}; }

// Its place in the merged listing, once it has been renumbered. The ids of two partitions say nothing about
// their ages.
PageKey merged_key(const SourceInfo& source, Order order) {
  return order == Order::oldest_message ? PageKey(by_age(source.oldest_wait), source.client, source.name)
                                        : own_key(source, order);
}
PageKey merged_key(const ConsumerInfo& consumer, Order order) { return own_key(consumer, order); }

ConsumerInfo renumbered(ConsumerInfo consumer, std::uint32_t partition) {
  consumer.id += partition * ids_per_partition;
  return consumer;
}
SourceInfo renumbered(SourceInfo source, std::uint32_t partition) {
  source.oldest_id.value += partition * ids_per_partition;
  if (source.holder) source.holder = renumbered(*source.holder, partition);
  return source;
}

// Merges a page of each partition into one, and moves the cursors on.
template <class Info, class Part>
Result<Listed<Info>> merge_pages(Listing listing, const PageRequest& page,
                                 const std::vector<std::uint32_t>& partitions,
                                 const std::vector<Result<Part>>& parts, std::vector<std::string> cursors) {
  const bool first_page = std::ranges::all_of(cursors, &std::string::empty);
  Listed<Info> merged;
  // The first entry of each part that is not shown yet.
  std::multimap<PageKey, std::pair<std::size_t, std::size_t>> heads;
  const auto offer = [&](std::size_t part, std::size_t index) {
    if (index < parts[part]->entries.size())
      heads.emplace(merged_key(renumbered(parts[part]->entries[index], partitions[part]), page.order),
                    std::pair(part, index));
  };
  bool more = false;
  for (std::size_t part = 0; part < parts.size(); ++part) {
    if (!parts[part].ok()) return parts[part].refusal();
    if constexpr (std::is_same_v<Part, ConsumerPage>) {
      if (first_page)
        std::ranges::transform(merged.sources, parts[part]->sources, merged.sources.begin(), std::plus());
    }
    more = more || parts[part]->next;
    offer(part, 0);
  }
  while (!heads.empty() && merged.entries.size() < page.size) {
    const auto [part, index] = heads.extract(heads.begin()).mapped();
    const Info& entry = parts[part]->entries[index];
    merged.entries.push_back(renumbered(entry, partitions[part]));
    cursors[partitions[part]] = page_token(listing, page.order, own_key(entry, page.order));
    offer(part, index + 1);
  }
  if (more || !heads.empty()) merged.next_page_token = absl::StrJoin(cursors, std::string(cursor_separator));
  return merged;
}

// For entries that are in one partition each. question(page) asks a partition for a page.
template <class Info, class Part, class MakeQuestion>
void list_merged(const ContextRef& context, const std::string& queue, const Scope& scope,
                 const Outcome& mistake, Listing listing, const PageQuery& query, MakeQuestion question,
                 const Done<Listed<Info>>& done) {
  with_scope(
      context, queue, scope, mistake, done,
      [=](const EntryRef& found, const std::vector<std::uint32_t>& partitions) {
        std::vector<std::string> cursors(found->partitions.size());
        if (!query.token.empty()) cursors = absl::StrSplit(query.token, std::string(cursor_separator));
        if (cursors.size() != found->partitions.size()) return done(foreign_page_token(query.token));
        std::vector<PageRequest> pages;
        for (const std::uint32_t partition : partitions) {
          const Result<PageRequest> page = read_page(listing, {query.size, cursors[partition], query.order});
          if (!page.ok()) return done(page.refusal());
          pages.push_back(*page);
        }
        ask_each<Part>(
            context, found, partitions, [&](std::size_t index) { return question(pages[index]); },
            [=, page = pages.front()](const auto& parts) {
              done(merge_pages<Info>(listing, page, partitions, parts, cursors));
            });
      });
}

Question<Page<ClientInfo>> clients_question(const Scope& scope, const PageRequest& page) {
  return [scope, page](Partition& partition, Done<Page<ClientInfo>> listed) {
    partition.list_clients(scope, page, std::move(listed));
  };
}

// A client may be in every partition, so each page takes all the clients of all of them.
class ClientSums : public std::enable_shared_from_this<ClientSums> {
 public:
  ClientSums(ContextRef context, EntryRef queue, Scope scope, PageRequest page, Done<Listed<ClientInfo>> done)
      : context_(std::move(context)),
        queue_(std::move(queue)),
        scope_(std::move(scope)),
        page_(std::move(page)),
        done_(std::move(done)) {}

  void gather(std::uint32_t partition, std::optional<PageKey> after) {
    if (partition == queue_->partitions.size()) return done_(take_page());
    const auto take = [self = shared_from_this(), partition](const Page<ClientInfo>& part) {
      for (const ClientInfo& client : part.entries) self->add(client);
      self->gather(part.next ? partition : partition + 1, part.next);
    };
    ask<Page<ClientInfo>>(context_, queue_, partition,
                          clients_question(scope_, {Order::name, largest_page, std::move(after)}),
                          context_->on_loop(and_then(done_, take)));
  }

 private:
  void add(const ClientInfo& part) {
    const auto [entry, is_new] = clients_.try_emplace(part.name, part);
    if (is_new) return held_.add(static_cast<std::int64_t>(2 * (sizeof(part) + part.name.size())));
    ClientInfo& sum = entry->second;
    sum.backlog += part.backlog;
    sum.backlog_bytes += part.backlog_bytes;
    sum.in_flight += part.in_flight;
    sum.sources += part.sources;
    sum.paused_publishers += part.paused_publishers;
    sum.oldest_wait = std::max(sum.oldest_wait, part.oldest_wait);
  }

  // An age is no key for a later page, so in that order the token has the number of those shown.
  Listed<ClientInfo> take_page() const {
    std::map<PageKey, const ClientInfo*> sorted;
    for (const auto& [name, client] : clients_) {
      const std::uint64_t number = page_.order == Order::name             ? 0
                                   : page_.order == Order::oldest_message ? by_age(client.oldest_wait)
                                                                          : ~client.backlog;
      sorted[{number, name, ""}] = &client;
    }
    Listed<ClientInfo> listed;
    std::uint64_t place = 0;
    PageKey last;
    for (const auto& [own, client] : sorted) {
      const PageKey key = page_.order == Order::oldest_message ? PageKey(++place, "", "") : own;
      if (page_.after && key <= *page_.after) continue;
      if (listed.entries.size() == page_.size) {
        listed.next_page_token = page_token(Listing::clients, page_.order, last);
        break;
      }
      listed.entries.push_back(*client);
      last = key;
    }
    return listed;
  }

  const ContextRef context_;
  const EntryRef queue_;
  const Scope scope_;
  const PageRequest page_;
  const Done<Listed<ClientInfo>> done_;
  std::map<std::string, ClientInfo> clients_;
  HeldBytes held_{context_->account};
};

Outcome check_no_source(const Scope& scope, std::string_view entries) {
  if (scope.source.empty()) return std::nullopt;
  return invalid("a list of " + std::string(entries) + " takes no source");
}

}  // namespace

void list_clients(const ContextRef& context, const std::string& queue, const Scope& scope,
                  const PageQuery& query, const Done<Listed<ClientInfo>>& done) {
  with_scope(
      context, queue, scope, check_no_source(scope, "clients"), done,
      [=](const EntryRef& found, const std::vector<std::uint32_t>& partitions) {
        const Result<PageRequest> page = read_page(Listing::clients, query);
        if (!page.ok()) return done(page.refusal());
        if (partitions.size() > 1)
          return std::make_shared<ClientSums>(context, found, scope, *page, done)->gather(0, std::nullopt);
        ask<Page<ClientInfo>>(context, found, 0, clients_question(scope, *page),
                              and_then(done, [done, order = query.order](Page<ClientInfo> only) {
                                done(Listed<ClientInfo>{std::move(only.entries),
                                                        page_token(Listing::clients, order, only.next)});
                              }));
      });
}

void list_sources(const ContextRef& context, const std::string& queue, const Scope& scope,
                  std::optional<SourceState> only, const PageQuery& query,
                  const Done<Listed<SourceInfo>>& done) {
  const auto question = [scope, only](const PageRequest& page) -> Question<Page<SourceInfo>> {
    return [=](Partition& partition, Done<Page<SourceInfo>> listed) {
      partition.list_sources(scope, only, page, std::move(listed));
    };
  };
  list_merged<SourceInfo, Page<SourceInfo>>(context, queue, scope, {}, Listing::sources, query, question,
                                            done);
}

void list_consumers(const ContextRef& context, const std::string& queue, const Scope& scope,
                    const PageQuery& query, const Done<Listed<ConsumerInfo>>& done) {
  const auto question = [scope](const PageRequest& page) -> Question<ConsumerPage> {
    return [=](Partition& partition, Done<ConsumerPage> listed) {
      partition.list_consumers(scope, page, std::move(listed));
    };
  };
  list_merged<ConsumerInfo, ConsumerPage>(context, queue, scope, check_no_source(scope, "consumers"),
                                          Listing::consumers, query, question, done);
}

}  // namespace fairlane::service
