"""The cases of `check` by name, with the most telling first. Each is a task for a new process."""

import argparse
import functools
import importlib.util
import os
import warnings
from collections.abc import Callable

import jax

import jaxmm
from jaxmm._host.resources import usable_cores

from ..common import timing
from ..speed.many import stacks
from . import _agreement, _allocator, _speed
from ._data import Stacks, fermentation, made_up_spectra
from ._schedule import Alone, Task, skipped

FAMILY = "mm_lasso", "adaptive_mm_lasso", "s_ridge", "sparse_lts"
SINGLE_CALLS = 10
# The data sets for each core of the CPU, which keep it busy for a few seconds.
_A_CORE = {"scenario": 32, "spectra": 8, "calibrate": 2}
_MOST_CALIBRATIONS = 256

Data = Callable[[int], Stacks]


def _first_device(platform: str):
    warnings.simplefilter("ignore", jaxmm.FitWarning)  # the statuses are compared
    return jax.devices(platform)[0]


def _agrees(platform: str, run: Callable, data: Data, count: int, extra: dict, _: Alone) -> dict:
    if data is fermentation and importlib.util.find_spec("chemotools") is None:
        return skipped("Its spectra come with the package chemotools, which is not installed.")
    close = _agreement.CLOSE_ON_SPECTRA if run is _agreement.on_spectra else _agreement.CLOSE
    return _agreement.judge(run(_first_device(platform), *data(count), **extra), close)


def _timed(platform: str, way: Callable, name: str, data: Data, count: int, alone: Alone) -> dict:
    return _speed.measure(_first_device(platform), way, name, *data(count), alone)


def _timed_on_cpu(cores: int, way: Callable, name: str, data: Data, count: int, alone) -> dict:
    jax.config.update("jax_platforms", "cpu")
    timing.pin(cores)
    return _timed("cpu", way, name, data, count, alone)


def _within_budget(platform: str, preallocate: bool, data: Data, count: int, _: Alone) -> dict:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = str(preallocate).lower()
    os.environ.pop("XLA_PYTHON_CLIENT_MEM_FRACTION", None)  # the former name of the next
    os.environ["XLA_CLIENT_MEM_FRACTION"] = "0.1"  # since the other cases share the card
    return _allocator.measure(_first_device(platform), *data(count))


def cases(args: argparse.Namespace) -> dict[str, Task]:
    scenario = functools.partial(stacks, args.scenario)
    problems = {"scenario": scenario, "spectra": made_up_spectra}
    ways = {"vmap": _speed.under_vmap, "fit_many": _speed.in_chunks}
    *smaller, largest = sorted(set(args.batches))

    def agrees(run: Callable, data: Data = scenario, count: int = SINGLE_CALLS, **extra) -> Task:
        return functools.partial(_agrees, args.platform, run, data, count, extra)

    def timed(way: Callable, name: str, data: Data, count: int) -> Task:
        return functools.partial(_timed, args.platform, way, name, data, count)

    def batches(size: int) -> dict[str, Task]:
        return {
            f"speed/{problem}/{label}/{size}": timed(way, "mm_lasso", data, size)
            for problem, data in problems.items()
            for label, way in ways.items()
        }

    def baselines(problem: str, name: str, data: Data) -> dict[str, Task]:
        return {
            f"speed/{problem}/cpu/{label}": functools.partial(
                _timed_on_cpu, cores, _speed.in_chunks, name, data, cores * _A_CORE[problem]
            )
            for label, cores in {"one_core": 1, "all_cores": usable_cores()}.items()
        }

    def on_spectra(name: str) -> dict[str, Task]:
        return {
            f"{label}/{name}": agrees(_agreement.on_spectra, data, name=name)
            for label, data in {"spectra": made_up_spectra, "fermentation": fermentation}.items()
        }

    def within_budget(preallocate: bool) -> Task:
        return functools.partial(_within_budget, args.platform, preallocate, scenario, args.chunked)

    family = {
        f"fit_many/{name}": agrees(_agreement.in_chunks, count=args.count, name=name)
        for name in args.estimators
    }
    calibrations = min(largest, _MOST_CALIBRATIONS)
    return {
        "mm_lasso": agrees(_agreement.single_calls),
        "vmap": agrees(_agreement.under_vmap, count=args.count),
        **dict(list(family.items())[:1]),
        **on_spectra("mm_lasso"),
        **batches(largest),
        **baselines("scenario", "mm_lasso", scenario),
        **baselines("spectra", "mm_lasso", made_up_spectra),
        "groups": agrees(_agreement.with_groups),
        "two_processes": agrees(_agreement.in_two_processes),
        # Early, since a calibration compiles five programs in turn.
        "speed/calibrate/one_call": timed(_speed.one_call, "calibrate", made_up_spectra, 1),
        **{name: task for size in reversed(smaller) for name, task in batches(size).items()},
        **on_spectra("calibrate"),
        **baselines("calibrate", "calibrate", made_up_spectra),
        f"speed/calibrate/fit_many/{calibrations}": timed(
            _speed.in_chunks, "calibrate", made_up_spectra, calibrations
        ),
        "memory/preallocated": within_budget(True),
        "memory/growing": within_budget(False),
        "grad": agrees(_agreement.gradients),
        "weights": agrees(_agreement.with_weights),
        "float64": agrees(_agreement.in_float64),
        "clean_cells": agrees(_agreement.cleaning),
        **family,
    }
