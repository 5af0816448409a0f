#pragma once

#include <vector>

#include "server/core/base/types.hpp"

namespace fairlane::core {

// Roughly when each message was published, without a look at the message: to 10 ms, or to a sixty-fourth of
// its age. Ids rise with time, so a few hundred entries cover any backlog. The times are the steady
// clock's, so a step of the wall clock changes no age.
class Timeline {
 public:
  // Records the time for the messages before `end` that have none yet.
  void add(MessageId end, Time published);
  void clear() { *this = {}; }

  // Every message before the result was published by then.
  MessageId published_by(Time time) const;
  // These two bound the time at which a recorded message was published.
  Time earliest(MessageId id) const { return find(id).first; }
  Time latest(MessageId id) const { return find(id).last; }

 private:
  struct Entry {
    MessageId end;
    Time first;
    Time last;
  };

  Entry find(MessageId id) const;
  void thin();

  std::vector<Entry> entries_;
  std::size_t thin_at_ = 256;
};

}  // namespace fairlane::core
