"""A real nginx on loopback, with the server block of docs/guides/proxies.md."""

import re
import shutil
import socket
import subprocess

from harness import PATIENCE, ROOT, wait_until
from harness.etcd import new_host

PORT = 8433
TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


def documented_server():
    return re.search(r"```nginx\n(.*?)```", (ROOT / "docs/guides/proxies.md").read_text(), re.DOTALL)[1]


class Nginx:
    """`changes` sets directives, or removes them with None. `more` goes into the location."""

    def __init__(self, folder, upstream, more="", **changes):
        host = new_host()
        self.address = f"{host}:{PORT}"
        changes = {"listen": f"{self.address} http2", "grpc_pass": "grpc://broker", **changes}
        server = documented_server()
        for name, value in changes.items():
            server, count = re.subn(rf"\b{name} [^;]*;", "" if value is None else f"{name} {value};", server)
            assert count == 1, name
        server = server.replace("location / {", f"location / {{ {more}")
        paths = "".join(f"{kind}_temp_path {folder}/temporary; " for kind in TEMPORARY)
        (folder / "nginx.conf").write_text(
            f"daemon off; master_process off; pid {folder}/nginx.pid; events {{}}\n"
            f"http {{ access_log off; {paths}\n"
            f"upstream broker {{ server {upstream}; keepalive 4; }}\n{server}}}\n"
        )
        program = shutil.which("nginx") or "/usr/sbin/nginx"
        log = folder / "nginx.log"
        self.process = subprocess.Popen([program, "-p", folder, "-c", "nginx.conf", "-e", log])
        wait_until(lambda: self._listens(host), log.read_text)

    def _listens(self, host):
        assert self.process.poll() is None, "nginx has ended"
        with socket.socket() as probe:
            return probe.connect_ex((host, PORT)) == 0

    def close(self):
        self.process.kill()
        self.process.wait(PATIENCE)
