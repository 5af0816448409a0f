"""Lets a topic that was written for a single broker test forwarding, with E2E_FORWARDED=1."""

from harness.broker import Broker
from harness.cluster import PORT, Cluster
from harness.etcd import new_host


class BehindFront(Broker):
    """It owns every queue, and has the metrics and the files. Its clients reach it through another member."""

    def __init__(self, etcd, folder, flags, **options):
        self._cluster = Cluster(etcd, None)
        self._front = None
        self._front_options = {
            "env": options.get("env"),
            "token": options.get("token"),
            "tls": options.get("tls"),
        }
        super().__init__(folder, flags, **{"listen": f"{new_host()}:{PORT}", **options})

    def launch(self):
        own, self.flags = self.flags, (*self.flags, *self._cluster.flags)
        super().launch()
        self.flags = own

    def start(self):
        super().start()
        if not self._front:
            (folder := self._folder / "front").mkdir()
            flags = (*self.flags, *self._cluster.flags, "--broker-name", "front")
            self._front = Broker(folder, flags, **self._front_options)
            self._cluster.call("DrainBroker", self, broker="front")
        self._cluster.status(self._front)
        self.address = self._front.address
        self.admin = self.client("admin", token=self.token)

    def stop(self):
        self._disconnect()
        if self._front:
            self._front.stop()
        super().stop()
