"""Run jaxmm or one of its peers in a new, pinned process, and measure it from outside (Linux)."""

import contextlib
import json
import math
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .timing import pin

R_PEERS = ("mmlasso", "pense", "sparseLTS")
R_TASKS = (
    *R_PEERS,
    "lmRob",
    *("pense_en", "sparseLTS_low_noise", "pense_path", "regmest_path", "sparseLTS_path"),
)
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
FOLDER = Path(__file__).parent


def run(
    task: str,
    X: np.ndarray,
    y: np.ndarray,
    *,
    cores: int = 1,
    limit: float = math.inf,
    numbers: Sequence[float] = (),
    once: bool = False,
) -> dict:
    """Run one of `R_TASKS`, "LassoCV", or the jaxmm estimator of that name, compiled.

    The result has "first" and "warm" (seconds), "coef" (intercept first), "peak_bytes" and
    "platform". Without a fit it has "missing" or "failed" (why), or "limit" (the seconds after
    which it was stopped). `once` spares an R package the repeats that time it.
    """
    if task not in R_TASKS:
        command = [sys.executable, "-m", f"{__package__}.worker"]
    elif shutil.which("Rscript"):
        command = ["Rscript", str(FOLDER / "worker.R")]
    else:
        return {"missing": "R is not installed"}
    # Without a cache, a first call is the first ever.
    variables = {
        **os.environ,
        "JAXMM_CACHE": "off",
        **dict.fromkeys(THREAD_VARIABLES, "1"),
    }
    variables["FIT_ONCE"] = str(once)
    with tempfile.TemporaryDirectory() as folder:
        data, output, errors = (Path(folder, name) for name in ("data", "output", "errors"))
        np.column_stack([y, X]).astype(np.float64).tofile(data)
        with output.open("w") as stdout, errors.open("w") as stderr:
            process = subprocess.Popen(
                [*command, task, *map(str, (data, *X.shape, *numbers))],
                stdout=stdout,
                stderr=stderr,
                cwd=FOLDER.parents[1],
                env=variables,
                process_group=0,  # mmlasso starts a second R, which joins this group and its core
                preexec_fn=lambda: pin(cores),
            )
        watched = watch(process, output, limit)
        if "limit" in watched:
            return watched
        if process.returncode:
            print(errors.read_text(), file=sys.stderr)
            return {"failed": f"exit status {process.returncode}"}
        return json.loads(output.read_text().splitlines()[-1]) | watched


def watch(process: subprocess.Popen, output: Path, limit: float) -> dict:
    """Follow the memory of a worker's process group until it ends or runs out of time."""
    peaks, deadline = {}, math.inf
    try:
        while process.poll() is None:
            peaks |= peak_memory(process.pid)
            if output.stat().st_size:  # a worker prints a line when it begins to fit
                deadline = min(deadline, time.monotonic() + limit)
            if time.monotonic() > deadline:
                return {"limit": limit, "peak_bytes": sum(peaks.values())}
            time.sleep(0.1)
        return {"peak_bytes": sum(peaks.values())}
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def peak_memory(group: int) -> dict[int, int]:
    """The highest resident bytes so far of each process in a group."""
    peaks = {}
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with contextlib.suppress(OSError):  # it has just ended
            if os.getpgid(pid) == group:
                for line in Path(f"/proc/{pid}/status").read_text().splitlines():
                    if line.startswith("VmHWM"):
                        peaks[pid] = 1024 * int(line.split()[1])
    return peaks


def absence(result: dict) -> str:
    """Why a result holds no fit."""
    if "limit" in result:
        return f"stopped after {result['limit']:g} s"
    return result.get("missing") or f"failed: {result['failed']}"


def memory(result: dict) -> str:
    text = f"{result['peak_bytes'] / 2**20:.0f} MiB"
    if result.get("device_bytes"):
        text += f" + {result['device_bytes'] / 2**20:.0f} MiB on the device"
    return text
