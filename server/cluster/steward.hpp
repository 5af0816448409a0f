#pragma once

#include <atomic>
#include <map>
#include <string>
#include <vector>

#include "server/cluster/joining.hpp"
#include "server/cluster/mover.hpp"
#include "server/cluster/offers.hpp"
#include "server/runtime/keeping.hpp"

namespace fairlane::cluster {

// Makes the broker's queues agree with the map, and tells etcd what it has done.
//
// A durable partition leaves a broker only by that broker's own act, which it writes down first. Its data is
// removed only where the map says that it was deleted or has arrived elsewhere.
class Steward {
 public:
  // Serves the durable partitions that the saved map names, and changes nothing.
  Steward(Parts& parts, Offers& offers, Mover& mover, Rules rules);

  Luggage luggage() const;
  // It waits until `admitted` says that the broker has registered.
  void start(std::function<bool()> admitted);
  void wake() { agent_.wake(); }
  void stop() { agent_.stop(); }

  // It has brought the broker's own and the declared queues in, and acted on the result.
  bool ready() const { return ready_; }

 private:
  struct Leaving {
    v1::Seal seal;
    // Consumers may ack until then.
    core::Time grace_end;
    bool sealed = false;
    std::shared_ptr<const std::string> image;
  };
  struct Kept {
    // Null while it is closed.
    runtime::QueueRef queue;
    // Whose config it has.
    RecordRef record;
    std::optional<Leaving> leaving;
  };
  // Partitions and their epochs.
  using Names = std::vector<std::pair<std::string, std::uint64_t>>;
  // The results of one pass.
  struct Pass {
    core::ByText<Offers::Offer> offers;
    Names removed;
    Names arrived;
    Names stored;
    core::Duration pause = Agent::until_woken;

    void again_in(core::Duration time) { pause = std::min(pause, time); }
  };

  core::Duration step();
  bool settle_in();
  void act_on(const Map& map, Pass& pass);
  void report(const Map& map, Pass& pass);

  // These may throw a storage::Error.
  void keep(const RecordRef& record, std::uint32_t number, Pass& pass);
  void obtain(const QueueRecord& record, std::uint32_t number, Kept& kept);
  void serve(const RecordRef& record, std::uint32_t number, Kept& kept, Pass& pass);
  void seal(const std::string& name, Kept& kept, Pass& pass);
  void give_up(const Map& map, const std::string& name);
  void remove(const std::string& name, const core::Refusal& why);
  void dismiss(const std::string& name);
  void unseal(const std::string& name);

  Parts& parts_;
  Offers& offers_;
  Mover& mover_;
  const Rules rules_;
  runtime::Keeping keeping_;
  core::ByText<Kept> kept_;
  bool settled_in_ = false;
  std::atomic<bool> ready_{false};
  Agent agent_;
};

}  // namespace fairlane::cluster
