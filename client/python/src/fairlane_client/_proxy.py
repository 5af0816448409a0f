"""Answers in plain HTTP, which come from a proxy and never from the broker."""

import re

from ._errors import CallResult

_STATUS = re.compile(r"Received http2 header with status: (\d{3})")
_UNREACHABLE = "it cannot reach the broker behind it"
_TIMED_OUT = (
    "it gave up waiting; check the broker behind it, and raise its timeouts "
    "(in nginx, grpc_read_timeout and client_body_timeout)"
)
_NO_ROUTE = "it does not pass gRPC calls to a broker (in nginx, grpc_pass)"
_DENIED = "its own access rules refuse the call"
_CAUSES = {
    "401": _DENIED,
    "403": _DENIED,
    "404": _NO_ROUTE,
    "405": _NO_ROUTE,
    "408": _TIMED_OUT,
    "413": "it limits the size of a request's body, which is all that a stream sends; "
    "lift that limit (in nginx, client_max_body_size 0)",
    "502": _UNREACHABLE,
    "503": _UNREACHABLE,
    "504": _TIMED_OUT,
}


def proxy_answer(code: str, message: str, server: str) -> CallResult | None:
    """The ending with its cause and cure, if gRPC's message tells of such an answer."""
    if not (found := _STATUS.search(message)):
        return None
    cause = _CAUSES.get(found[1], "its log should say why")
    text = f"a proxy at {server} answered HTTP {found[1]}: {cause}"
    transient = CallResult(code).is_outage
    return CallResult("UNAVAILABLE" if transient else code, text, from_proxy=transient)
