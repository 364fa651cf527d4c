"""An estimate of a fit on an A100, from the program that XLA compiles for one. It needs no GPU.

Run it with JAX_PLATFORMS=cpu and the extra `gpu-compile`. It holds for a batch that fits in the
window of `while_unfinished`, as 256 data sets of Scenario 4 do. `benchmarks.gpu.check` measures.
"""

import contextlib
import functools
import inspect
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from unittest import mock

import jax
from jax import lax

import jaxmm
from jaxmm._engine import descent, stepwise

from ..common import a100, hlo
from ..common.reporting import command_line, duration, load, positive, print_table, rounded, save
from ..common.scenarios import SCENARIOS
from ..speed.many import stacks

LAUNCH_SECONDS, WAIT_SECONDS = 5e-6, 10e-6
# A factorisation is a chain of small kernels, far from the peak of a product.
LIBRARY_SECONDS, LIBRARY_SHARE = 100e-6, 0.05


@contextlib.contextmanager
def naming_loops(counts: Counter | None = None) -> Iterator[None]:
    """Give each loop the name of its place in the source, and count its trips if asked to."""

    def named(loop: Callable, body_at: int) -> Callable:
        def wrapper(*arguments, **keywords):
            places = [(x.filename, x.lineno) for x in inspect.stack(0) if "jaxmm" in x.filename]
            name = f"loop{zlib.crc32(repr(places[:3]).encode())}"
            arguments, body = list(arguments), arguments[body_at]

            def counted(*state):
                jax.debug.callback(lambda: counts.update([name]))
                return body(*state)

            if counts is not None:
                jax.debug.callback(lambda: counts.update([f"{name} entered"]))
                arguments[body_at] = counted
            with jax.named_scope(name):
                return loop(*arguments, **keywords)

        return wrapper

    jax.clear_caches()
    loops = {
        "while_loop": named(lax.while_loop, 1),
        "fori_loop": named(lax.fori_loop, 2),
        "scan": named(lax.scan, 0),
    }
    loops["platform_dependent"] = lambda *operands, cpu, default: default(*operands)
    # A batch that fits in the window runs a plain loop.
    plain = {"while_unfinished": lambda *arguments: lax.while_loop(*arguments[:-1])}
    with (
        mock.patch.multiple(lax, **loops),
        mock.patch.multiple(descent, **plain),
        mock.patch.multiple(stepwise, **plain),
    ):
        yield


def count_trips(estimator: Callable, scenario: int, size: int, batches: int) -> Counter:
    """The trips of each loop when the CPU runs batches of `size` in lockstep."""
    counts, (X, y) = Counter(), stacks(scenario, size * batches)
    with naming_loops(counts):
        fit = jax.jit(jax.vmap(estimator))
        for start in range(batches):
            jax.block_until_ready(fit(X[start::batches], y[start::batches]))
    jax.effects_barrier()
    return counts


def mean_trips(counts: Counter, loop: hlo.Instruction) -> float:
    name = loop.attribute(r'op_name="[^"]*(loop\d+)\)*/while"')
    if not name:
        raise SystemExit(f"This loop was not counted: {loop.attributes[:300]}")
    return counts[name] / max(counts[f"{name} entered"], 1)


def estimate(program: hlo.Program, counts: Counter) -> dict:
    totals = Counter(dict.fromkeys(["launches", "waits", "library", "flops", "bytes"], 0))
    for x, times in program.run(functools.partial(mean_trips, counts)):
        if x.operation in ("while", "conditional"):
            totals.update(waits=times, seconds=times * WAIT_SECONDS)
            continue
        flops, moved = program.flops(x), sum(array.bytes for array in x.operands + x.results)
        if x.routine and not x.is_product:
            least, rate = x.calls_in_turn * LIBRARY_SECONDS, LIBRARY_SHARE * a100.FLOPS
            totals.update(library=times * x.calls_in_turn)
        else:
            least, rate = LAUNCH_SECONDS, a100.FLOPS
            totals.update(launches=times)
        seconds = max(least, flops / rate, moved / a100.BANDWIDTH)
        totals.update(flops=times * flops, bytes=times * moved, seconds=times * seconds)
    return dict(totals)


def measure(name: str, scenario: int, sizes: list[int], sample: int) -> dict:
    estimator, (n, p) = getattr(jaxmm, name), SCENARIOS[scenario][:2]
    counts = {
        size: count_trips(estimator, scenario, size, sample // size)
        for size in {min(size, sample) for size in sizes}
    }
    results = {"estimator": name, "scenario": scenario, "sample": sample, "jax": jax.__version__}
    for size in sizes:
        with naming_loops():
            lowered = jax.jit(jax.vmap(estimator)).lower(
                a100.array(size, n, p), a100.array(size, n)
            )
        compiled = lowered.compile()
        totals = estimate(hlo.Program(compiled.as_text()), counts[min(size, sample)])
        results[str(size)] = totals | {"workspace": compiled.memory_analysis().temp_size_in_bytes}
    return results


def report(results: dict) -> None:
    rows = [
        [f"{int(size):,}"]
        + [f"{row[count]:,.0f}" for count in ("launches", "waits", "library")]
        + [rounded(row[amount] / 1e9) for amount in ("flops", "bytes", "workspace")]
        + [duration(row["seconds"]), duration(row["seconds"] / int(size))]
        for size, row in results.items()
        if size.isdigit()
    ]
    header = ["Batch", "Launches", "Waits", "Library calls", "GFLOP", "GB moved", "Workspace, GB"]
    print_table(
        f"An estimate for an A100: `{results['estimator']}`, Scenario {results['scenario']}",
        [*header, "Estimate, the batch", "Estimate, a fit"],
        rows,
        "This is an estimate, and `benchmarks.gpu.check` has the measurements. The kernels are "
        f"those that jax {results['jax']} compiles for an A100, without autotuning. The loops' "
        f"lengths are counted on a CPU, in lockstep, on {results['sample']} data sets; a larger "
        f"batch would loop somewhat longer. A kernel takes the longest of {LAUNCH_SECONDS * 1e6:g} "
        f"µs, its FLOPs at {a100.FLOPS / 1e12:g} TFLOP/s and its operands' and results' bytes at "
        f"{a100.BANDWIDTH / 1e12:.2f} TB/s. A factorisation takes at least "
        f"{LIBRARY_SECONDS * 1e6:g} µs and reaches {LIBRARY_SHARE:.0%} of that rate. A wait for "
        f"the host takes {WAIT_SECONDS * 1e6:g} µs. Nothing overlaps, and caches are ignored.",
    )


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--estimator", default="mm_lasso")
    parser.add_argument("--scenario", type=int, choices=SCENARIOS, default=4)
    parser.add_argument("--batches", type=positive, nargs="+", default=[1, 256])
    parser.add_argument("--sample", type=positive, default=32, help="data sets to count loops on")
    args = parser.parse_args()
    path = args.results / "gpu_estimate.json"
    if not args.report:
        if reason := a100.why_unavailable():
            raise SystemExit(f"This benchmark {reason}.")
        save(path, measure(args.estimator, args.scenario, args.batches, args.sample))
    report(load(path, required=True))


if __name__ == "__main__":
    main()
