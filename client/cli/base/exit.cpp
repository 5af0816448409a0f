#include "client/cli/base/exit.hpp"

#include <cerrno>
#include <cstdio>
#include <string>
#include <system_error>

#include "common/secrets.hpp"
#include "common/text.hpp"

namespace fairlane::cli {

void print_notice(std::string_view message) {
  // Errors quote what the user typed, which may be a token in the wrong place.
  std::fputs(("fairlane: " + printable(without_tokens(std::string(message))) + "\n").c_str(), stderr);
}

Exit fail(Exit code, std::string_view message) {
  print_notice(message);
  return code;
}

Exit report(const Status& status) {
  switch (status.code()) {
    case Code::ok:
      return Exit::ok;
    case Code::invalid_argument:
      return fail(Exit::invalid, status.message());
    case Code::unavailable:
      return fail(Exit::unreachable, status.message());
    case Code::not_found:
      return fail(Exit::not_found, status.message());
    case Code::already_exists:
    case Code::resource_exhausted:
    case Code::failed_precondition:
    case Code::aborted:
    case Code::unimplemented:
      return fail(Exit::refused, status.message());
    case Code::unauthenticated:
      return fail(Exit::unauthenticated, status.message());
    case Code::permission_denied:
      return fail(Exit::denied, status.message());
    default:
      return fail(Exit::failed, status.message());
  }
}

Exit print(std::string_view text) {
  const bool written =
      std::fwrite(text.data(), 1, text.size(), stdout) == text.size() && std::fflush(stdout) == 0;
  // A reader that left has seen all that it wants.
  if (written || errno == EPIPE) return Exit::ok;
  return fail(Exit::failed, "cannot write the output: " + std::generic_category().message(errno));
}

}  // namespace fairlane::cli
