"""The error that users see, and the ways in which a call ends."""

import dataclasses
import re

_TOKEN = re.compile(r"fl_[0-9a-f]{32,}")
_TRANSIENT = {"disk_full", "disk_failed", "memory_full", "too_many_connections", "too_many_streams"}
_TRANSIENT |= {"moved", "owner_unavailable", "etcd_unavailable"}
# gRPC reports a broken connection under any of these.
_BROKEN = {"UNAVAILABLE", "CANCELLED", "UNKNOWN", "INTERNAL", "OK"}


class FairlaneError(Exception):
    """One line that is safe to print. `code` is the name of a gRPC status, such as "UNAVAILABLE"."""

    def __init__(self, code: str, message: str) -> None:
        # A token may have been given in the place of any other setting.
        line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in _TOKEN.sub("<token>", message))
        super().__init__(code, line)
        self.code = code

    def __str__(self) -> str:
        return str(self.args[1])


def invalid(message: str) -> FairlaneError:
    return FairlaneError("INVALID_ARGUMENT", message)


def check_range(name: str, value: float, least: float, most: float = float("inf")) -> None:
    if not least <= value <= most:
        limit = f"at least {least}" if most == float("inf") else f"from {least} to {most}"
        raise invalid(f"{name} must be {limit}, not {value}")


@dataclasses.dataclass(frozen=True)
class CallResult:
    code: str
    message: str = ""
    # The broker's label for its refusal. Empty when the status comes from gRPC or from this side.
    reason: str = ""
    # The call failed before it was sent.
    unconnected: bool = False
    # A proxy answered in place of the broker, with an error that may be transient.
    from_proxy: bool = False

    @property
    def is_transient_refusal(self) -> bool:
        """The broker or its proxy is reachable, but cannot take the work for now."""
        return self.reason in _TRANSIENT or self.from_proxy

    @property
    def is_graceful(self) -> bool:
        """The broker ended the call deliberately, after revoking what was still unacked."""
        return self.reason in ("shutting_down", "moved", "unknown_queue", "unknown_group")

    @property
    def is_outage(self) -> bool:
        """The same call may succeed later."""
        return self.code in _BROKEN or self.is_transient_refusal

    @property
    def is_bad_request(self) -> bool:
        """A request was refused for its contents, so a part of it may be accepted."""
        if self.code == "RESOURCE_EXHAUSTED":
            return self.reason in ("", "request_too_large", "too_many_sources")
        return self.code == "INVALID_ARGUMENT"


NO_ANSWER = CallResult("UNAVAILABLE", "no answer")
MALFORMED = CallResult("DATA_LOSS", "the answer is malformed: check that the server is a Fairlane broker")
