// ListClients, ListSources and ListConsumers.
#include <map>

#include <absl/strings/str_join.h>
#include <absl/strings/str_split.h>
#include <google/protobuf/util/time_util.h>

#include "server/routing/scoped_call.hpp"
#include "server/wire/pages.hpp"

namespace fairlane::routing {
namespace {

using Order = model::PageRequest::Order;

// The larger comes first.
std::uint64_t by_age(const google::protobuf::Duration& wait) {
  return ~static_cast<std::uint64_t>(google::protobuf::util::TimeUtil::DurationToNanoseconds(wait));
}

// Merges a page of each partition. Its token has one for each, which says how far that has been shown.
template <class Request, class Response, class Entry>
class MergedListing : public RoutedScoped<Request> {
 public:
  using RoutedScoped<Request>::RoutedScoped;

 protected:
  virtual v1::ListOrder order() const = 0;
  virtual google::protobuf::RepeatedPtrField<Entry>& entries_of(Response& response) const = 0;
  // Its place in its partition's listing, and in the merged one.
  virtual model::PageKey own_key(const Entry& entry) const = 0;
  virtual model::PageKey merged_key(const Entry& entry, std::uint32_t partition) const = 0;
  virtual void renumber(Entry& entry, std::uint64_t base) const = 0;
  virtual void add_totals(const Response& /*part*/, Response& /*sum*/) const {}

  model::PageRequest page_;

 private:
  static constexpr char separator = '.';

  void across_partitions() final {
    Request& request = this->request_;
    const std::string token = request.page_token();
    if (this->refuses(frontend::read_listing_page(this->rpc(), order(), request.page_size(), "", page_)))
      return;
    first_page_ = token.empty();
    if (!first_page_) cursors_ = absl::StrSplit(token, separator);
    if (first_page_) cursors_.resize(this->record_->config.partitions);
    if (cursors_.size() != this->record_->config.partitions)
      return this->finish(frontend::foreign_listing_token(token));
    this->ask_in_scope([&](std::uint32_t partition) { request.set_page_token(cursors_[partition]); },
                       [this](std::vector<Answer>& answers) { merge(answers); });
  }

  void merge(std::vector<Answer>& answers) {
    const std::vector<std::uint32_t> partitions = this->partitions_in_scope();
    std::vector<Response> parts(answers.size());
    Response merged;
    // The first entry of each part that is not shown yet.
    std::multimap<model::PageKey, std::pair<std::size_t, int>> heads;
    const auto offer = [&](std::size_t part, int index) {
      const auto& entries = entries_of(parts[part]);
      if (index < entries.size())
        heads.emplace(merged_key(entries[index], partitions[part]), std::pair(part, index));
    };
    bool more = false;
    for (std::size_t i = 0; i < answers.size(); ++i) {
      if (!this->accepts(answers[i], parts[i])) return;
      if (first_page_) add_totals(parts[i], merged);
      more = more || !parts[i].next_page_token().empty();
      offer(i, 0);
    }
    while (!heads.empty() && std::cmp_less(entries_of(merged).size(), page_.size)) {
      const auto [part, index] = heads.extract(heads.begin()).mapped();
      Entry& entry = *entries_of(merged).Add() = entries_of(parts[part])[index];
      cursors_[partitions[part]] = frontend::listing_token(this->rpc(), page_.order, own_key(entry));
      renumber(entry, partitions[part] * model::ids_per_partition);
      offer(part, index + 1);
    }
    if (more || !heads.empty()) merged.set_next_page_token(absl::StrJoin(cursors_, {&separator, 1}));
    this->reply(merged);
  }

  std::vector<std::string> cursors_;
  bool first_page_ = false;
};

class RoutedSources final
    : public MergedListing<v1::ListSourcesRequest, v1::ListSourcesResponse, v1::SourceInfo> {
 public:
  using MergedListing::MergedListing;

 private:
  v1::ListOrder order() const override { return request_.order(); }
  google::protobuf::RepeatedPtrField<v1::SourceInfo>& entries_of(
      v1::ListSourcesResponse& response) const override {
    return *response.mutable_sources();
  }

  model::PageKey own_key(const v1::SourceInfo& source) const override {
    return {page_.order == Order::name             ? 0
            : page_.order == Order::oldest_message ? source.oldest_id()
                                                   : ~source.backlog_messages(),
            source.client(), source.name()};
  }

  model::PageKey merged_key(const v1::SourceInfo& source, std::uint32_t) const override {
    model::PageKey key = own_key(source);
    if (page_.order == Order::oldest_message) std::get<0>(key) = by_age(source.oldest_wait());
    return key;
  }

  void renumber(v1::SourceInfo& source, std::uint64_t base) const override {
    source.set_oldest_id(base + source.oldest_id());
    if (source.has_holder()) source.mutable_holder()->set_id(base + source.holder().id());
  }
};

class RoutedConsumers final
    : public MergedListing<v1::ListConsumersRequest, v1::ListConsumersResponse, v1::ConsumerInfo> {
 public:
  using MergedListing::MergedListing;

 private:
  v1::ListOrder order() const override { return v1::LIST_ORDER_NAME; }
  google::protobuf::RepeatedPtrField<v1::ConsumerInfo>& entries_of(
      v1::ListConsumersResponse& response) const override {
    return *response.mutable_consumers();
  }

  model::PageKey own_key(const v1::ConsumerInfo& consumer) const override { return {consumer.id(), "", ""}; }
  model::PageKey merged_key(const v1::ConsumerInfo& consumer, std::uint32_t partition) const override {
    return {partition * model::ids_per_partition + consumer.id(), "", ""};
  }
  void renumber(v1::ConsumerInfo& consumer, std::uint64_t base) const override {
    consumer.set_id(base + consumer.id());
  }

  void add_totals(const v1::ListConsumersResponse& part, v1::ListConsumersResponse& sum) const override {
    auto& counts = *sum.mutable_sources();
    for (const v1::SourceCount& count : part.sources()) {
      const auto found = std::find_if(counts.begin(), counts.end(),
                                      [&](const auto& other) { return other.state() == count.state(); });
      v1::SourceCount& total = found != counts.end() ? *found : *counts.Add();
      total.set_state(count.state());
      total.set_sources(total.sources() + count.sources());
    }
  }
};

// A client may be in every partition, so each page takes all of them.
class RoutedClients final : public RoutedScoped<v1::ListClientsRequest> {
 public:
  using RoutedScoped::RoutedScoped;

 private:
  static constexpr std::int32_t largest_page = 1000;

  void across_partitions() override {
    if (refuses(frontend::read_listing_page(rpc(), request_.order(), request_.page_size(),
                                            request_.page_token(), page_)))
      return;
    request_.set_order(v1::LIST_ORDER_NAME);
    request_.set_page_size(largest_page);
    const std::vector<std::uint32_t> partitions = partitions_in_scope();
    unfinished_ = partitions.size();
    for (const std::uint32_t partition : partitions) gather(partition, "");
  }

  void gather(std::uint32_t partition, const std::string& token) {
    request_.set_page_token(token);
    ask_one(partition, [this, partition](Answer answer) {
      v1::ListClientsResponse part;
      if (!accepts(answer, part)) return;
      for (const v1::ClientInfo& client : part.clients()) add(client, clients_[client.name()]);
      kept_bytes_ += 2 * part.ByteSizeLong();
      if (!part.next_page_token().empty()) return gather(partition, part.next_page_token());
      if (--unfinished_ == 0) send_page();
    });
  }

  static void add(const v1::ClientInfo& part, v1::ClientInfo& sum) {
    sum.set_name(part.name());
    sum.set_weight(part.weight());
    sum.set_backlog_messages(sum.backlog_messages() + part.backlog_messages());
    sum.set_backlog_bytes(sum.backlog_bytes() + part.backlog_bytes());
    sum.set_in_flight_messages(sum.in_flight_messages() + part.in_flight_messages());
    sum.set_sources(sum.sources() + part.sources());
    sum.set_paused_publishers(sum.paused_publishers() + part.paused_publishers());
    if (by_age(part.oldest_wait()) <= by_age(sum.oldest_wait()))
      *sum.mutable_oldest_wait() = part.oldest_wait();
  }

  // An age is no key for a later page, so in that order the token has the number of those shown.
  void send_page() {
    std::map<model::PageKey, const v1::ClientInfo*> sorted;
    for (const auto& [name, client] : clients_) {
      const std::uint64_t number = page_.order == Order::name             ? 0
                                   : page_.order == Order::oldest_message ? by_age(client.oldest_wait())
                                                                          : ~client.backlog_messages();
      sorted[{number, name, ""}] = &client;
    }
    v1::ListClientsResponse response;
    std::uint64_t place = 0;
    model::PageKey last;
    for (const auto& [own, client] : sorted) {
      const model::PageKey key = page_.order == Order::oldest_message ? model::PageKey(++place, "", "") : own;
      if (page_.after && key <= *page_.after) continue;
      if (std::cmp_equal(response.clients_size(), page_.size)) {
        response.set_next_page_token(frontend::listing_token(rpc(), page_.order, last));
        break;
      }
      *response.add_clients() = *client;
      last = key;
    }
    reply(response);
  }

  model::PageRequest page_;
  std::map<std::string, v1::ClientInfo> clients_;
  std::size_t unfinished_ = 0;
};

}  // namespace

CallRef route_list_clients(Router& router, Setup setup) {
  return std::make_shared<RoutedClients>(router, std::move(setup), frontend::method_named("ListClients"));
}
CallRef route_list_sources(Router& router, Setup setup) {
  return std::make_shared<RoutedSources>(router, std::move(setup), frontend::method_named("ListSources"));
}
CallRef route_list_consumers(Router& router, Setup setup) {
  return std::make_shared<RoutedConsumers>(router, std::move(setup), frontend::method_named("ListConsumers"));
}

}  // namespace fairlane::routing
