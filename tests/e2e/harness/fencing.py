"""What a memory queue's old owner may no longer do, once another broker has the queue."""

import grpc

from harness import PATIENCE, wait_until
from harness.client import payloads_of, request
from harness.work_queue import WorkQueue


class Fenced:
    """Has a publisher and a consumer straight on the owner, from before it is paused or cut off."""

    def __init__(self, cluster, name):
        self.cluster, self.name = cluster, name
        self.owner = cluster.owner(name)
        self.epoch = cluster.placements(name)[0].epoch
        self.client = self.owner.client("direct")
        self.publisher = self.client.open_publisher(name)
        self.consumer = self.client.subscribe(name, max_in_flight=1)
        self.held = self.consumer.take_one()
        self.client.publish(name, [b"old"], "s")

    def wait_for_heir(self, via):
        wait_until(lambda: self.cluster.placements(self.name, via)[0].epoch > self.epoch, "another owner")
        self.heir = self.cluster.owner(self.name, via=via)
        assert self.heir is not self.owner
        self.heir.admin.publish(self.name, [b"new"], "s")

    def tempt(self):
        """Asks the old owner for a confirmation and a delivery. It need not be running."""
        self.publisher.send(request(self.name, [b"stream"], "s"))
        self.consumer.ack(self.held)
        self.single = self.client.broker_stub.Publish.future(
            request(self.name, [b"single"], "t"), timeout=PATIENCE
        )

    def check(self):
        """It may have passed a request on to the heir, and may have done nothing else."""
        confirmed = {b"new"} | ({b"single"} if self.single.exception() is None else set())
        try:
            self.publisher.finish()
            confirmed.add(b"stream")
        except grpc.RpcError:
            assert self.publisher.totals.confirmed_requests == 1, "the old owner has confirmed"
        try:
            assert not self.consumer.take_one(), "the old owner has delivered"
        except grpc.RpcError as error:
            assert error.code().name == "UNAVAILABLE"
        stored = set(payloads_of(WorkQueue(self.heir, self.name).available()))
        assert confirmed <= stored, "the old owner has confirmed"
        assert b"old" not in stored
