#include "tests/bench/fairness/flood.hpp"

#include <optional>
#include <random>
#include <thread>

namespace fairlane::bench {
namespace {

using namespace std::chrono_literals;

constexpr std::uint32_t quiet_clients = 100;
constexpr std::uint32_t busy_client = quiet_clients;
constexpr double quiet_messages_per_second = 2;
constexpr Seconds long_job = 500ms;
// The busy client runs alone before the quiet ones start, and after they end.
constexpr Clock::duration lead_in = 1s;
constexpr Clock::duration lead_out = 250ms;

struct Lengths {
  Seconds usual;
  double long_part = 0;

  // With equal jobs the workers would keep whatever phases they began with, and those would decide the waits.
  Clock::duration usual_job(std::mt19937& random) const {
    return ticks(usual * std::uniform_real_distribution{0.5, 1.5}(random));
  }
  Clock::duration any_job(std::mt19937& random) const {
    const bool is_long = long_part > 0 && std::bernoulli_distribution{long_part}(random);
    return is_long ? ticks(long_job) : usual_job(random);
  }
  double flood_messages_per_second() const { return 5 * crew_size / (usual + long_part * long_job).count(); }
};

class BusyClient {
 public:
  BusyClient(WorkQueue& queue, const Lengths& lengths, std::uint32_t seed)
      : sender_(queue.connect("busy")), lengths_(lengths), random_(~seed) {}

  void flood(Clock::time_point start, Clock::time_point end) {
    for (Clock::time_point tick = start; tick < end && Clock::now() < end; tick += 2ms) {
      std::this_thread::sleep_until(tick);
      while (sent_ < Seconds{tick - start}.count() * lengths_.flood_messages_per_second()) send();
      sender_->push();
    }
  }

  // Counts jobs that others have sent or the workers have finished, and sends one for each free worker.
  void top_up(int change) {
    const std::lock_guard lock{mutex_};
    for (unfinished_ += change; unfinished_ < static_cast<int>(crew_size); ++unfinished_) send();
    sender_->push();
  }

  std::uint32_t sent() const { return sent_; }

 private:
  void send() { send_job(*sender_, {busy_client, sent_++, lengths_.any_job(random_)}, many_sources); }

  std::unique_ptr<Sender> sender_;
  Lengths lengths_;
  std::mt19937 random_;
  std::mutex mutex_;
  std::uint32_t sent_ = 0;
  int unfinished_ = 0;
};

struct QuietMessage {
  Job job;
  Clock::time_point due;
  std::optional<Clock::time_point> handled_at;
};

// Each client's messages are a Poisson process. A job's number is its place in the plan.
std::vector<QuietMessage> plan_quiet(Clock::time_point from, Clock::time_point to, const Lengths& lengths,
                                     std::uint32_t seed) {
  std::mt19937 random{seed};
  std::exponential_distribution gap{quiet_clients * quiet_messages_per_second};
  std::uniform_int_distribution<std::uint32_t> client{0, quiet_clients - 1};
  std::vector<QuietMessage> plan;
  for (Clock::time_point due = from; due < to; due += ticks(Seconds{gap(random)})) {
    plan.push_back(
        {{client(random), static_cast<std::uint32_t>(plan.size()), lengths.usual_job(random)}, due});
  }
  return plan;
}

constexpr std::uint32_t greeting = UINT32_MAX;

// Each sends one job that does not count, so that no wait includes the making of a connection.
std::vector<std::unique_ptr<Sender>> connect_quiet(WorkQueue& queue) {
  std::vector<std::unique_ptr<Sender>> senders;
  for (std::uint32_t client = 0; client < quiet_clients; ++client) {
    Sender& sender = *senders.emplace_back(queue.connect("quiet-" + std::to_string(client)));
    send_job(sender, {client, greeting}, 1);
    sender.push();
  }
  return senders;
}

}  // namespace

Waits measure_waits(WorkQueue& queue, Pressure pressure, JobMix mix, Seconds length, std::uint32_t seed) {
  const Lengths lengths = mix == JobMix::even ? Lengths{5ms} : Lengths{500us, 0.001};
  BusyClient busy{queue, lengths, seed};
  const auto senders = connect_quiet(queue);
  expect_unacked(queue, quiet_clients);
  const auto count_jobs = [&](int change) {
    if (pressure == Pressure::no_backlog) busy.top_up(change);
  };
  count_jobs(quiet_clients);
  Crew crew{queue, [&] { count_jobs(-1); }};

  const Clock::time_point from = Clock::now() + lead_in;
  const Clock::time_point to = from + ticks(length);
  const Clock::time_point end = to + lead_out;
  std::vector<QuietMessage> plan = plan_quiet(from, to, lengths, seed);
  std::future<void> flood = std::async(std::launch::async, [&] {
    if (pressure == Pressure::flood) busy.flood(from - lead_in, end);
    std::this_thread::sleep_until(end);
  });
  for (const QuietMessage& message : plan) {
    std::this_thread::sleep_until(message.due);
    count_jobs(+1);
    send_job(*senders[message.job.client], message.job, 1);
    senders[message.job.client]->push();
  }
  flood.get();
  const std::vector<Handling> handled = crew.finish();

  Waits waits{.backlog = quiet_clients + plan.size() + busy.sent() - handled.size()};
  expect_unacked(queue, waits.backlog);
  for (const Handling& handling : handled) {
    waits.busy += handling.time_within(from, to) / length / crew_size;
    if (handling.job.client == busy_client || handling.job.number == greeting) continue;
    plan.at(handling.job.number).handled_at = handling.start;
  }
  for (const QuietMessage& message : plan) {
    const Seconds wait = message.handled_at.value_or(end) - message.due;
    (message.handled_at ? waits.handled : waits.unhandled).push_back(wait.count());
  }
  return waits;
}

}  // namespace fairlane::bench
