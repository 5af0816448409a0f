#pragma once

#include <fairlane/connection.hpp>
#include <fairlane/status.hpp>

#include <memory>
#include <string>
#include <string_view>

#include "client/src/base/bytes.hpp"
#include "client/src/base/time.hpp"
#include "client/src/connection/broker_locator.hpp"
#include "client/src/connection/call_result.hpp"
#include "client/src/security/credentials.hpp"

namespace fairlane::detail {

// One connection to the broker, with one call at a time. This is all that the library sees of gRPC.
//
// It has no thread of its own: the network is served while its owner waits in next(). Any thread may call
// wake(), and write_concurrently() may run at the same time as next(). All other calls must be serialised by
// the owner.
class Channel {
 public:
  struct Event {
    enum class Kind {
      // The deadline passed, or wake() was called.
      none,
      // The call is on the wire: write() is allowed.
      opened,
      // The initial metadata has come, or never will: read() is allowed.
      answered,
      received,
      // Follows each write() and half_close(), failed or not, and may do so after `ended`.
      written,
      // Follows a failure to open, or a read() that finds no more responses.
      ended,
    };
    Kind kind = Kind::none;
    Bytes response;
    CallResult result;
  };

  explicit Channel(const ConnectionOptions& options, const Destination& destination = {});
  ~Channel();
  Channel(const Channel&) = delete;
  Channel& operator=(const Channel&) = delete;

  // Starts a call, dropping the previous one with its events. The options must have passed check().
  void open(const std::string& method);
  // At most one read, and one write or half-close, may be under way.
  void read();
  // The request is `body`, which is shared, followed by a copy of `tail`.
  void write(const Bytes& body, std::string_view tail = {});
  // Like write(), but for any thread. Returns true if the write has already completed. No `written` event
  // follows in that case, so the owner is not woken.
  [[nodiscard]] bool write_concurrently(const Bytes& body, std::string_view tail);
  void half_close();
  void cancel();
  // Drops the call and the connection, so that the next open() dials at once.
  void disconnect();

  // A value of the initial metadata; empty when absent.
  std::string metadata(const char* name) const;

  Event next(Time deadline);
  void wake();

 private:
  struct Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace fairlane::detail
