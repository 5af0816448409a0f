#include "client/examples/router_demo/scenario.hpp"

#include <algorithm>
#include <deque>
#include <future>
#include <mutex>
#include <set>
#include <stdexcept>
#include <thread>

namespace router_demo {
namespace {

using Clock = std::chrono::steady_clock;

struct Packet {
  std::size_t link;
  std::uint64_t number;
  std::chrono::system_clock::time_point stored;
};

Packet packet_of(const fairlane::Message& message) {
  const auto* link = std::find_if(links.begin(), links.end(),
                                  [&](const Link& each) { return each.name == message.client(); });
  if (link == links.end()) throw std::runtime_error("a packet came from an unknown link");
  return {static_cast<std::size_t>(link - links.begin()), std::stoull(std::string{message.payload()}),
          message.publish_time()};
}

// Watches all workers at once, as only then can one of them be seen overtaking another.
class Observer {
 public:
  void began(int worker, Packet packet) {
    const std::lock_guard lock{mutex_};
    Progress& progress = progress_[packet.link];
    Tally& tally = tallies_[packet.link];
    if (packet.number != progress.first_unfinished) ++tally.out_of_turn;
    if (packet.number < progress.last_seen_by[worker]) ++tally.handed_out_backwards;
    progress.last_seen_by[worker] = packet.number;
    tally.total_delay += std::chrono::system_clock::now() - packet.stored;
  }

  void finished(Packet packet) {
    const std::lock_guard lock{mutex_};
    Progress& progress = progress_[packet.link];
    Tally& tally = tallies_[packet.link];
    ++tally.handled;
    if (!progress.finished.insert(packet.number).second) ++tally.repeated;
    while (progress.finished.contains(progress.first_unfinished)) ++progress.first_unfinished;
  }

  Tallies tallies() {
    const std::lock_guard lock{mutex_};
    return tallies_;
  }

 private:
  struct Progress {
    std::set<std::uint64_t> finished;
    std::uint64_t first_unfinished = 0;
    std::array<std::uint64_t, workers> last_seen_by{};
  };

  std::mutex mutex_;
  std::array<Progress, links.size()> progress_;
  Tallies tallies_;
};

class Worker {
 public:
  Worker(const std::string& server, const std::string& queue, int index, Observer& observer)
      : consumer_({.server = server, .client = "worker-" + std::to_string(index + 1)}, queue) {
    const auto handle = [index, &observer](fairlane::Message& message) {
      const Packet packet = packet_of(message);
      observer.began(index, packet);
      // A half, one, or one and a half times the mean.
      std::this_thread::sleep_for(mean_work * (1 + packet.number % 3) / 2);
      observer.finished(packet);
    };
    result_ = std::async(std::launch::async, [this, handle] { return consumer_.run(handle); });
  }

  ~Worker() { stop(); }

  void stop() { consumer_.stop(); }
  void join() { check(result_.get()); }

 private:
  fairlane::Consumer consumer_;
  std::future<fairlane::Status> result_;
};

// Sends each link's numbered packets at its rate, and returns how many those were.
std::array<std::uint64_t, links.size()> send(std::deque<fairlane::Producer>& producers,
                                             std::chrono::duration<double> duration) {
  std::array<std::uint64_t, links.size()> sent{};
  const Clock::time_point start = Clock::now();
  for (std::chrono::duration<double> elapsed{0}; elapsed < duration; elapsed = Clock::now() - start) {
    for (std::size_t i = 0; i < links.size(); ++i) {
      const auto due = static_cast<std::uint64_t>(elapsed.count() * links[i].packets_per_second);
      for (; sent[i] <= due; ++sent[i]) check(producers[i].publish(std::to_string(sent[i])));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds{1});
  }
  for (fairlane::Producer& producer : producers) check(producer.flush());
  return sent;
}

}  // namespace

void check(const fairlane::Status& status) {
  if (!status.ok()) throw std::runtime_error(status.message());
}

Tallies play(const std::string& server, const std::string& queue, std::chrono::duration<double> duration) {
  Observer observer;
  std::deque<Worker> crew;
  for (int index = 0; index < workers; ++index) crew.emplace_back(server, queue, index, observer);
  std::deque<fairlane::Producer> producers;
  for (const Link& link : links) {
    producers.emplace_back(fairlane::ConnectionOptions{.server = server, .client = std::string{link.name}},
                           queue);
  }

  const auto sent = send(producers, duration);
  for (Worker& worker : crew) worker.stop();
  for (Worker& worker : crew) worker.join();

  Tallies tallies = observer.tallies();
  for (std::size_t i = 0; i < links.size(); ++i) tallies[i].sent = sent[i];
  return tallies;
}

}  // namespace router_demo
