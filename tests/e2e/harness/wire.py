"""A bare HTTP/2 connection, for what a stock stub will not do: odd headers, half a request, single pings."""

import socket
import struct
import urllib.parse

import h2.config
import h2.connection
import h2.events

from harness import PATIENCE


def connect(address, source=None):
    if address.startswith("unix:"):
        connection = socket.socket(socket.AF_UNIX)
        connection.settimeout(PATIENCE)
        connection.connect(address.removeprefix("unix:"))
        return connection
    host, port = address.rsplit(":", 1)
    return socket.create_connection((host, int(port)), PATIENCE, source and (source, 0))


def is_closed(connection):
    """Whether the peer has closed this socket. What it has sent is thrown away."""
    connection.setblocking(False)
    try:
        while connection.recv(1 << 16):
            pass
    except BlockingIOError:
        return False
    except ConnectionError:
        pass
    return True


def framed(message, compressed=False, length=None):
    """A gRPC message on the wire. `length` is what its prefix announces."""
    return struct.pack(">BI", compressed, len(message) if length is None else length) + message


class Wire:
    """It reads, and so answers pings, only while one of its methods waits. A closed connection raises."""

    def __init__(self, address, connection=None):
        self.socket = connection or connect(address)
        settings = h2.config.H2Configuration(
            validate_outbound_headers=False, normalize_outbound_headers=False
        )
        self._http = h2.connection.H2Connection(settings)
        self._http.initiate_connection()
        self._ends = {}
        self.pings_answered = self.pings_received = 0
        self._flush()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def open(self, method, headers=()):
        stream = self._http.get_next_available_stream_id()
        start = [(":method", "POST"), (":scheme", "http"), (":authority", "localhost"), (":path", method)]
        start += [("content-type", "application/grpc"), ("te", "trailers")]
        self._http.send_headers(stream, [*start, *headers])
        self._flush()
        return stream

    def send(self, stream, data, end=False):
        """Sends as flow control allows, and stops early if the broker ends the call."""
        data = memoryview(data)
        while data and stream not in self._ends:
            room = min(self._http.local_flow_control_window(stream), self._http.max_outbound_frame_size)
            if room <= 0:
                self.read()
                continue
            self._http.send_data(stream, bytes(data[:room]), end_stream=end and len(data) <= room)
            data = data[room:]
            self._flush()

    def end_of(self, stream):
        """The trailers, once the call has ended. A reset has none."""
        while stream not in self._ends:
            self.read()
        return self._ends[stream]

    def call(self, method, message, headers=(), compressed=False):
        stream = self.open(method, headers)
        self.send(stream, framed(message, compressed), end=True)
        return self.end_of(stream)

    def ping(self):
        """Waits for the answer."""
        answered = self.pings_answered
        self._http.ping(bytes(8))
        self._flush()
        while self.pings_answered == answered:
            self.read()

    def offer_window(self, stream, size):
        self._http.increment_flow_control_window(size)
        self._http.increment_flow_control_window(size, stream)
        self._flush()

    def read(self):
        if not (data := self.socket.recv(1 << 16)):
            raise ConnectionError("the broker closed the connection")
        for event in self._http.receive_data(data):
            if isinstance(event, h2.events.ConnectionTerminated):
                raise ConnectionError(f"GOAWAY: {event.additional_data}")
            if isinstance(event, (h2.events.ResponseReceived, h2.events.TrailersReceived)):
                fields = {name.decode(): urllib.parse.unquote(value) for name, value in event.headers}
                if "grpc-status" in fields:
                    self._ends[event.stream_id] = fields
            elif isinstance(event, h2.events.StreamReset):
                self._ends.setdefault(event.stream_id, {})
            self.pings_answered += isinstance(event, h2.events.PingAckReceived)
            self.pings_received += isinstance(event, h2.events.PingReceived)
        self._flush()

    def _flush(self):
        self.socket.sendall(self._http.data_to_send())
