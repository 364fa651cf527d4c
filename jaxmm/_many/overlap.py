"""Chunks on threads, so that neither a core nor a device waits for the host."""

from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import TypeVar

_T = TypeVar("_T")


def run_overlapped(
    tasks: Iterator[Callable[[], _T]], threads: int, keep: Callable[[_T], None]
) -> None:
    """Run `threads` tasks at once, while this thread prepares the next and keeps the results.

    JAX's own asynchrony is not enough: it runs one thread's programs in order, and on a GPU the
    thread that launches a loop waits for its end. A failure costs no task already begun.
    """
    running: list[Future[_T]] = []
    with ThreadPoolExecutor(threads, "jaxmm") as pool:
        try:
            for task in tasks:
                running.append(pool.submit(task))
                if len(running) > threads:
                    wait(running, return_when=FIRST_COMPLETED)
                for future in [future for future in running if future.done()]:
                    running.remove(future)
                    keep(future.result())
        finally:
            for future in running:
                if future.exception() is None:
                    keep(future.result())
    for future in running:
        future.result()  # raises what the task did
