"""XLA's options for our own programs, which are hundreds of small kernels in a loop."""

import os
from typing import Any

import jax
from jax.stages import Compiled, Lowered

from jaxmm._host.resources import usable_cores

# Each shortens compiling, and leaves the warm speed as it is.
_CPU_OPTIONS: dict[str, Any] = {
    # The MLIR emitters take twice the time and three times the memory of the older ones.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
# XLA would otherwise pick kernels by timing them, and two processes could round differently.
# Products then go to cuBLAS, which unlike Triton suits its kernel to their shape without a trial.
_GPU_OPTIONS: dict[str, Any] = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}


def options_for(platform: str) -> dict[str, Any]:
    """Those that `XLA_FLAGS` does not name."""
    flags = os.environ.get("XLA_FLAGS", "")
    # XLA would cut the code into 32 parts for as many threads, and each part has its price.
    parts = {"xla_cpu_parallel_codegen_split_count": 2 * usable_cores() - 1}
    wanted = {"cpu": _CPU_OPTIONS | parts, "gpu": _GPU_OPTIONS}.get(platform, {})
    return {k: x for k, x in wanted.items() if k not in flags}


def compile_quickly(lowered: Lowered, platform: str) -> Compiled:
    """Compile with those of the options that this XLA knows."""
    options = options_for(platform)
    while True:
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            known = {k: x for k, x in options.items() if k not in str(error)}
            if known == options:
                raise
            options = known
