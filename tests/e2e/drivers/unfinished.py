"""Handlers that return work which is not done: unfinished.py HOST:PORT. "q" has a message for each line."""

import asyncio
import concurrent.futures
import multiprocessing.pool
import subprocess
import sys
import threading

from fairlane_client import Connection, Consumer


def fail():
    raise ValueError("failed later")


def generator(message):
    yield


async def async_generator(message):
    yield


def started_thread(message):
    thread = threading.Thread(target=threading.Event().wait, daemon=True)
    thread.start()
    return thread


def run_once(handler):
    def handle(message):
        consumer.stop()
        return handler(message)

    consumer = Consumer(Connection(sys.argv[1]), "q", on_exception=lambda _, error: print("nacked:", error))
    try:
        consumer.run(handle)
    except TypeError as error:
        print("refused:", error)


with concurrent.futures.ThreadPoolExecutor() as executor, multiprocessing.pool.ThreadPool() as pool:
    loop = asyncio.new_event_loop()
    run_once(lambda _: loop.create_future())
    run_once(generator)
    run_once(async_generator)
    run_once(lambda _: executor.submit(asyncio.sleep, 0))
    run_once(started_thread)
    with subprocess.Popen("cat", stdin=subprocess.PIPE) as child:
        run_once(lambda _: child)
    run_once(lambda _: executor.submit(fail))
    run_once(lambda _: [executor.submit(int), executor.submit(fail)])
    run_once(lambda _: pool.apply_async(fail))
    run_once(lambda _: executor.submit(print, "done"))
    run_once(lambda _: print("done") or iter(["an iterator is a value, as a database cursor is"]))
