"""Tasks side by side, each in a process of its own, until a deadline.

A process can be stopped in the middle of compiling, takes its crash with it, and gives back all of
the card's memory when it ends. It can also be paused, so a timing need not wait for the others.
"""

import contextlib
import dataclasses
import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path

# A task's argument returns once it has the machine to itself, which it keeps to its end.
Alone = Callable[[], None]
Task = Callable[[Alone], dict]


def skipped(why: str) -> dict:
    return {"result": "skipped", "why": why}


def failed(why: str) -> dict:
    return {"result": "FAILED", "why": why}


@dataclasses.dataclass
class _Worker:
    name: str
    process: multiprocessing.process.BaseProcess
    line: Connection

    @classmethod
    def start(cls, name: str, task: Task) -> "_Worker":
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_work, args=(task, theirs))
        process.start()
        theirs.close()
        return cls(name, process, ours)

    def signal(self, number: int) -> None:
        """To it, and to the group that it founds once it has started."""
        for send in (os.kill, os.killpg):
            with contextlib.suppress(ProcessLookupError):
                send(self.process.pid, number)

    def end(self) -> None:
        self.signal(signal.SIGKILL)
        self.process.join()


def _work(task: Task, line: Connection) -> None:
    def alone() -> None:
        line.send(None)
        line.recv()

    os.setpgid(0, 0)
    try:
        line.send(task(alone))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[-4:]
        places = [f"  {Path(x.filename).name}:{x.lineno} in {x.name}" for x in frames]
        line.send(failed("\n".join([f"{type(error).__name__}: {str(error)[:2000]}", *places])))


def run(
    tasks: dict[str, Task], jobs: int, deadline: float, longest_turn: float
) -> Iterator[tuple[str, dict]]:
    """Each task's name and result, as it comes. They start in order, `jobs` at a time.

    Args:
        deadline: by `time.monotonic`. Whatever has not ended by then is skipped.
        longest_turn: the seconds for which one task may keep the others paused.
    """
    waiting, running = dict(tasks), []

    def hear(worker: _Worker) -> dict | None:
        try:
            return worker.line.recv()
        except (EOFError, ConnectionResetError):
            worker.process.join(5)
            return failed(f"Its process died, with the code {worker.process.exitcode}.")

    def give_turn(worker: _Worker) -> dict | None:
        for other in running:
            if other is not worker:
                other.signal(signal.SIGSTOP)
        with contextlib.suppress(BrokenPipeError):
            worker.line.send(None)
        is_done = worker.line.poll(min(longest_turn, max(deadline - time.monotonic(), 0)))
        return hear(worker) if is_done else skipped("Its timing was stopped, for lack of time.")

    try:
        while (waiting or running) and (left := deadline - time.monotonic()) > 0:
            for name in list(waiting)[: jobs - len(running)]:
                running.append(_Worker.start(name, waiting.pop(name)))
            ready = wait([x.line for x in running], left)
            if worker := next((x for x in running if x.line in ready), None):
                result = hear(worker) or give_turn(worker)
                worker.end()
                running.remove(worker)
                for other in running:
                    other.signal(signal.SIGCONT)
                yield worker.name, result
    finally:
        for worker in running:  # all at once, since each may take a while to let go of the card
            worker.signal(signal.SIGKILL)
        for worker in running:
            worker.process.join()
    yield from ((x.name, skipped("It was stopped at the deadline.")) for x in running)
    yield from ((name, skipped("The deadline came before its turn.")) for name in waiting)
