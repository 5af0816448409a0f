"""An address on loopback that outlives a broker's restarts, and can lose the broker's answers."""

import contextlib
import socket
import threading


def _in_background(work, *arguments):
    threading.Thread(target=work, args=arguments, daemon=True).start()


class Relay:
    def __init__(self, broker):
        self._broker = broker
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._upstreams = []
        self._muted = set()
        # Held while the broker is down, as the port that it has left may go to another test.
        self._gate = threading.Lock()
        _in_background(self._accept)

    def mute(self):
        """The clients that are connected now hear nothing more."""
        self._muted.update(self._upstreams)

    def restart_broker(self, crash):
        with self._gate:
            self._broker.restart(crash=crash)

    def crash_broker(self):
        self.restart_broker(crash=True)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                _in_background(self._serve, self._listener.accept()[0])

    def _serve(self, near):
        with near, socket.socket() as far, contextlib.suppress(OSError):
            with self._gate:
                if self._broker.process.poll() is not None:
                    return
                far.connect(("127.0.0.1", int(self._broker.address.rpartition(":")[2])))
            self._upstreams.append(far)
            _in_background(self._copy, near, far)
            self._copy(far, near)

    def _copy(self, source, target):
        with contextlib.suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                if source not in self._muted:
                    target.sendall(data)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)
