"""The ways in which a Python process forks, ends or is interrupted: lifecycle.py HOST:PORT SCENARIO."""

import atexit
import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time

from fairlane_client import Connection, Consumer, FairlaneError, Producer

CONNECTION = Connection(sys.argv[1], give_up_after=8)
kept = []


def buffered(*_):
    """Publishes 100 messages, and neither flushes nor closes."""
    kept.append(producer := Producer(CONNECTION, "q", source="s"))
    for number in range(100):
        producer.publish(str(number))
    return producer


def attempt(action):
    try:
        action()
    except FairlaneError as error:
        print(error, flush=True)


def in_child(action):
    if (child := os.fork()) == 0:
        attempt(action)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0


def consume_one():
    consumer = Consumer(CONNECTION, "q")
    consumer.run(lambda _: consumer.stop())


# Each of these must leave the 100 messages in the queue, or warn if there is no broker.


def plain_exit():
    buffered()


def exception():
    buffered()
    sys.excepthook = lambda *_: None
    raise ValueError


def hard_exit():
    buffered()
    os._exit(0)


def replace_process():
    buffered()
    os.execlp("true", "true")


def sigterm():
    buffered()
    signal.raise_signal(signal.SIGTERM)


def daemon_thread():
    published = threading.Event()
    threading.Thread(target=lambda: (buffered(), published.set(), time.sleep(3600)), daemon=True).start()
    published.wait()


def last_exit_hook():
    """It runs after the package's own."""
    atexit._run_exitfuncs()
    buffered()


def process():
    child = multiprocessing.get_context("fork").Process(target=buffered)
    child.start()
    child.join()


def terminated_pool():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        pool.apply(exec, ["import __main__; __main__.buffered()"])


def dropped():
    buffered()
    kept.clear()
    gc.collect()
    while any(thread.name == "fairlane-producer" for thread in threading.enumerate()):
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGKILL)


# Forks.


def fork_after_close():
    for _ in range(5):
        with Producer(CONNECTION, "parent") as producer:
            producer.publish("m")
        in_child(lambda: buffered().close())


def fork_before_use():
    with Producer(CONNECTION, "parent") as producer:
        in_child(lambda: buffered().close())
        producer.publish("m")


def fork_while_open():
    with buffered() as producer:
        producer.flush()
        in_child(buffered)
        in_child(consume_one)
        in_child(lambda: producer.publish("m"))
        producer.publish("100")


def fork_beside_other_grpc():
    import grpc

    with grpc.insecure_channel(sys.argv[1]) as channel:
        channel.unary_unary("/grpc.health.v1.Health/Check")(b"")
        in_child(buffered)


def fork_in_handler():
    def handle(message):
        # The child leaves through run().
        if (child := os.fork()) == 0:
            sys.exit(0)
        assert os.waitpid(child, 0)[1] == 0
        consumer.stop()

    buffered().close()
    consumer = Consumer(CONNECTION, "q")
    consumer.run(handle)


def spawn_while_open():
    with Producer(CONNECTION, "parent") as producer:
        producer.publish("m")
        producer.flush()
        child = multiprocessing.get_context("spawn").Process(target=buffered)
        child.start()
        child.join()


# Interruptions. Each prints how many messages must be in the queue.


def at_every_step(action, interruption):
    """Calls `action` again and again, and `interruption` within it, each time one instruction later."""

    def trace(frame, event, argument):
        nonlocal left
        frame.f_trace_opcodes = True
        if event == "opcode" and (left := left - 1) == 0:
            interruption()
        return trace

    steps = left = 0
    while left <= 0:
        left = steps = steps + 1
        sys.settrace(trace)
        try:
            action()
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(None)


def publish_in_signal_handler():
    with Producer(CONNECTION, "q") as producer:
        at_every_step(lambda: producer.publish("outer"), lambda: (producer.publish("in"), producer.flush()))
    print(producer.confirmed)


def keyboard_interrupt():
    def interrupt():
        raise KeyboardInterrupt

    with Producer(CONNECTION, "q") as producer:
        at_every_step(lambda: producer.publish("m", str(time.time())), interrupt)
        at_every_step(lambda: (producer.publish("m"), producer.flush()), interrupt)
    print(producer.confirmed)


def close_in_signal_handler():
    def close_and_exit(*_):
        producer.close()
        print(producer.confirmed, flush=True)
        os.kill(os.getpid(), signal.SIGKILL)

    producer = buffered()
    signal.signal(signal.SIGALRM, close_and_exit)
    signal.setitimer(signal.ITIMER_REAL, 0.005)
    while True:
        producer.publish("m")


def daemon_consumer():
    handling = threading.Event()
    consumer = Consumer(CONNECTION, "q")
    hold = [lambda _: handling.set() or time.sleep(3600)]
    threading.Thread(target=consumer.run, args=hold, daemon=True).start()
    producer = buffered()
    handling.wait()
    producer.flush()
    print(producer.confirmed)


# Green threads.


def gevent():
    """For `python -m gevent.monkey`."""
    from gevent import spawn

    consuming = spawn(consume_one)
    buffered().flush()
    consuming.get()


def gevent_too_late():
    from gevent import monkey

    monkey.patch_all(ssl=False)
    attempt(buffered)
    attempt(consume_one)


def eventlet():
    from eventlet import monkey_patch

    # It complains of the locks that exist already.
    logging.disable()
    monkey_patch()
    attempt(buffered)
    attempt(consume_one)


if __name__ == "__main__":
    globals()[sys.argv[2]]()
