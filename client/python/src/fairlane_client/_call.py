"""One streaming call on a connection of its own. The only module that makes calls with grpcio."""

import contextlib
import os
import urllib.parse
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import grpc  # type: ignore[import]

from ._connection import Connection, socket_path
from ._errors import MALFORMED, CallResult, FairlaneError
from ._grpc_state import open_call, prepare_grpc
from ._proxy import proxy_answer
from ._tls import load_tls_files
from ._version import VERSION
from ._wire import Malformed

_OPTIONS: list[tuple[str, int | str]] = [
    # Otherwise channels with equal options share one connection.
    ("grpc.use_local_subchannel_pool", 1),
    # Only the producer knows what is safe to send again.
    ("grpc.enable_retries", 0),
    # The environment's web proxy is not meant for a broker.
    ("grpc.enable_http_proxy", 0),
    # Whatever the broker accepted must be receivable.
    ("grpc.max_receive_message_length", -1),
    ("grpc.http2.max_frame_size", 1 << 20),
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.ping_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.primary_user_agent", f"fairlane-python/{VERSION}"),
]
# gRPC cannot carry a deadline that is too far away.
_LONGEST_ATTEMPT = 3600.0
_CANCELLED = CallResult("CANCELLED", "the call was cancelled")


class Call:
    """run() blocks its thread for the whole call; cancel() is for any other."""

    def __init__(self, connection: Connection) -> None:
        prepare_grpc()
        self._connection = connection
        self._pid = os.getpid()
        self._cancelled = False
        self._rpc: Any = None

    def run(
        self,
        method: str,
        connect_timeout: float,
        requests: Iterator[bytes],
        *,
        on_open: Callable[[], None],
        on_response: Callable[[bytes], None],
        on_metadata: Callable[[Mapping[str, str]], None] | None = None,
    ) -> CallResult:
        """A thread of gRPC's takes each of the requests once the one before it is written."""
        with open_call(), contextlib.ExitStack() as cleanup:
            try:
                channel = cleanup.enter_context(self._dial())
            except FairlaneError as error:
                return CallResult("UNAVAILABLE", str(error), unconnected=True)
            # gRPC shuts down only when nothing refers to its objects any longer.
            cleanup.callback(setattr, self, "_rpc", None)
            if failure := self._connect(channel, min(connect_timeout, _LONGEST_ATTEMPT)):
                return failure
            on_open()
            stream = channel.stream_stream(f"/fairlane.v1.Broker/{method}")
            rpc = self._track(stream(requests, metadata=self._metadata()))
            try:
                if on_metadata:
                    on_metadata(dict(rpc.initial_metadata() or ()))
                for response in rpc:
                    on_response(response)
            except Malformed:
                return MALFORMED
            except grpc.RpcError as error:
                # The error is the call itself, so its traceback would keep that alive in a cycle.
                error.__traceback__ = None
                return self._result_of(rpc)
        return CallResult("OK")

    @property
    def is_inherited(self) -> bool:
        """This is a child of fork(), and the connection is its parent's."""
        return self._pid != os.getpid()

    def cancel(self) -> None:
        """It takes no lock of ours, so a signal handler may interrupt it and call it again."""
        self._cancelled = True
        if (rpc := self._rpc) is not None and not self.is_inherited:
            rpc.cancel()

    def _track(self, rpc: Any) -> Any:
        self._rpc = rpc
        if self._cancelled:
            rpc.cancel()
        return rpc

    def _dial(self) -> Any:
        server, tls = self._connection.server, self._connection.tls
        path = socket_path(server)
        target = f"unix:{urllib.parse.quote(os.fsencode(path), safe='')}" if path else f"dns:///{server}"
        if tls is None:
            return grpc.insecure_channel(target, _OPTIONS)
        files = load_tls_files(tls)
        # gRPC reads the name as HOST:PORT.
        name = f"[{tls.server_name}]" if ":" in tls.server_name else tls.server_name
        options = [*_OPTIONS, ("grpc.ssl_target_name_override", name)] if name else _OPTIONS
        credentials = grpc.ssl_channel_credentials(files.authorities, files.key, files.certificate)
        return grpc.secure_channel(target, credentials, options)

    def _connect(self, channel: Any, timeout: float) -> CallResult | None:
        # A stream does not tell when it is on the wire, and grpcio's watcher of a channel's state crashes
        # when the channel is closed under it. Any answer to this call shows that the connection stands.
        check = self._track(channel.unary_unary("/grpc.health.v1.Health/Check").future(b"", timeout=timeout))
        code = check.code().name
        if code == "CANCELLED":
            return _CANCELLED
        if code == "DEADLINE_EXCEEDED":
            return CallResult("UNAVAILABLE", "no answer", unconnected=True)
        if code != "UNAVAILABLE":
            return None
        message = check.details() or ""
        from_proxy = proxy_answer(code, message, self._connection.server)
        return from_proxy or CallResult(code, message, unconnected=True)

    def _metadata(self) -> list[tuple[str, str]]:
        client, token = self._connection.client, self._connection.token
        # A partition then gets only the requests that have messages for it.
        metadata = [("fairlane-resends", "in-order")]
        metadata += [("fairlane-client", client)] if client else []
        return [*metadata, ("authorization", f"Bearer {token}")] if token else metadata

    def _result_of(self, rpc: Any) -> CallResult:
        code, message, token = rpc.code().name, rpc.details() or "", self._connection.token
        reason = dict(rpc.trailing_metadata() or ()).get("fairlane-reason", "")
        if not reason and (answer := proxy_answer(code, message, self._connection.server)):
            return answer
        # Hiding a word as short as "a" would only garble the text.
        if token and len(token) >= 8:
            message = message.replace(token, "<token>")
        return CallResult(code, message + self._advice(code, reason), reason)

    def _advice(self, code: str, reason: str) -> str:
        if reason == "unknown_queue":
            return " (`fairlane queue create NAME`)"
        if code == "UNIMPLEMENTED":
            return f"; check that {self._connection.server} is a Fairlane broker"
        if code == "PERMISSION_DENIED":
            return "; rights are granted in the broker's access file"
        if code != "UNAUTHENTICATED":
            return ""
        if self._connection.token:
            return "; check that the token's hash is in the broker's access file"
        if self._connection.tls and self._connection.tls.certificate_file:
            return "; check that the certificate's name is in the broker's access file, or give a token"
        return "; give the connection a token"
