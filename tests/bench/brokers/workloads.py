"""What is compared: the workloads, and for each system the settings from which trials pick the best."""

from dataclasses import dataclass
from typing import Any

Fields = dict[str, Any]

NAMES = {
    "fairlane": "Fairlane",
    "unix": "Fairlane, Unix socket",
    "tuned": "Fairlane, 1 MiB buffers",
    "relay": "gRPC relay",
    "nats": "core NATS",
    "redis": "Redis Streams",
    "jetstream": "JetStream",
    "rabbitmq": "RabbitMQ",
}
ACKING = ["redis", "jetstream", "rabbitmq"]
SYNCING = ["redis", "rabbitmq"]

IN_MEMORY = {
    "fairlane": "at least once: publishes confirmed, messages acked, order for each source",
    "relay": "none: forwards the same frames unread, with no confirmation or ack",
    "nats": "at most once: nothing stored, confirmed or acked; a queue group keeps no order",
    "redis": "at least once, consumer group: publishes confirmed, messages acked",
    "jetstream": "at least once, work queue: publishes confirmed, messages acked",
    "rabbitmq": "at least once, classic queue: publishes confirmed, messages acked",
}
ON_DISK = {
    "fairlane": "synced before it is confirmed or delivered, acks within 100 ms",
    "redis": "appendfsync always: publishes and acks synced before their replies",
    "jetstream": "confirmed UNSYNCED, so a power cut loses messages",
    "rabbitmq": "durable classic queue: confirmed once synced, or once acked if that comes first",
}

# Half of what nats-server lets wait for one subscriber before it cuts the connection.
MAX_WINDOW_BYTES = 32 << 20


@dataclass
class Workload:
    title: str
    # The fields of a Run that all systems share, and those of each system's settings.
    fields: Fields
    settings: dict[str, list[Fields]]
    # Of a run, over that of the others.
    length: float = 1


def paced(size: int, *choices: tuple[str, int, int]) -> list[Fields]:
    """Each choice has a mode, a batch and a window."""
    most = max(MAX_WINDOW_BYTES // size, 4)
    # Large messages fill a batch or a cache with fewer.
    scale = max(size // 4096, 1)
    fitted = [(mode, max(min(batch // scale, most // 4), 1), max(min(window // scale, most), 4))
              for mode, batch, window in choices]
    return [{"mode": mode, "batch": batch, "window": window} for mode, batch, window in dict.fromkeys(fitted)]


def unpaced(size: int, *modes: str) -> list[Fields]:
    """The system has flow control of its own, and a batch only spaces the readings of the clock."""
    return [{"mode": mode, "batch": max((256 << 10) // size, 1)} for mode in modes]


NATS_GROUP = paced(100, ("callback", 256, 32_768), ("callback", 1024, 131_072))


def one_to_one(size: int) -> Workload:
    return Workload(f"{size:,} bytes, one producer and one consumer", {"kind": "pipeline", "size": size}, {
        "fairlane": unpaced(size, "defaults"),
        "unix": [{"system": "fairlane", **setting} for setting in unpaced(size, "unix")],
        # The client's frames, in KiB. Smaller ones only slow the relay.
        "relay": unpaced(size, "1000"),
        "nats": paced(size, ("callback", 1024, 8192), ("callback", 4096, 32_768), ("callback", 16_384, 131_072),
                      ("polled", 1024, 8192), ("polled", 4096, 32_768)),
        "redis": paced(size, ("pipelined", 128, 1024), ("pipelined", 512, 4096), ("pipelined", 2048, 16_384)),
        "jetstream": paced(size, ("pull", 256, 1024), ("pull", 1024, 4096), ("push", 512, 2048),
                           ("push", 2048, 8192)),
        "rabbitmq": paced(size, ("confirms", 64, 512), ("confirms", 512, 4096)),
    })


def durable(size: int) -> Workload:
    return Workload(f"{size:,} bytes, durable", {"kind": "pipeline", "size": size, "durable": 1}, {
        "fairlane": unpaced(size, "defaults"),
        # Redis syncs after each read from a socket, however long the pipeline, but only once for a transaction.
        "redis": paced(size, ("pipelined", 2048, 16_384), ("MULTI", 512, 4096), ("MULTI", 2048, 16_384),
                       ("MULTI", 8192, 65_536)),
        "jetstream": paced(size, ("pull", 1024, 4096), ("push", 512, 2048), ("push", 2048, 8192)),
        "rabbitmq": paced(size, ("confirms", 64, 512), ("confirms", 512, 4096)),
    })


def many_sources() -> Workload:
    return Workload("100 bytes, each for another of 10,000 sources, 4 consumers",
                    {"kind": "mesh", "size": 100, "sources": 10_000, "consumers": 4},
                    {"fairlane": unpaced(100, "defaults"), "nats": NATS_GROUP})


def many_producers() -> Workload:
    # A run's first seconds go into filling a hundred buffers for the first time.
    return Workload("100 bytes, 100 producers and 10 consumers",
                    {"kind": "mesh", "size": 100, "producers": 100, "consumers": 10},
                    {"fairlane": unpaced(100, "defaults"), "tuned": [{"system": "fairlane", **unpaced(100, "1024")[0]}],
                     "nats": NATS_GROUP}, length=2.5)


def at_rate(title: str, rate: float, systems: list[str] | None = None) -> Workload:
    settings = {
        "fairlane": [{"mode": "defaults", "batch": 4096}],
        "unix": [{"system": "fairlane", "mode": "unix", "batch": 4096}],
        "relay": [{"mode": "1000", "batch": 4096}],
        "nats": paced(100, ("callback-at-once", 4096, 16_384), ("polled-at-once", 4096, 16_384)),
        "redis": paced(100, ("pipelined", 512, 4096), ("pipelined", 4096, 16_384)),
        "jetstream": paced(100, ("push-at-once", 4096, 16_384), ("push", 4096, 16_384)),
        "rabbitmq": paced(100, ("confirms", 1, 4096), ("confirms", 64, 4096)),
    }
    return Workload(title, {"kind": "pipeline", "size": 100, "rate": rate},
                    {system: settings[system] for system in systems or settings})


RATES = {
    "small": one_to_one(100),
    "kib": one_to_one(1024),
    "large": one_to_one(64 << 10),
    "sources": many_sources(),
    "crowd": many_producers(),
    "stubs": Workload("100 bytes, stock stubs with one message in each request", {"kind": "pipeline", "size": 100},
                      {system: [{"mode": "stubs", "batch": 64}] for system in ("fairlane", "relay")}),
}
DURABLE = {"durable": durable(100), "durable-kib": durable(1024)}
SINGLY = at_rate("One message at a time, 1,000 a second", 1000)
AFTER_IDLE = at_rate("One message after 2 s idle", 0.5)
