"""An A100 for XLA's GPU compiler, which needs neither the device nor a driver.

It needs the extra `gpu-compile`, and JAX_PLATFORMS=cpu. Nothing runs, and nothing is autotuned.
"""

import functools
import importlib.util
import os

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

# The A100 SXM 40 GB.
FLOPS, BANDWIDTH = 19.5e12, 1555.2e9
_DESCRIPTION = f"""
platform_name: "CUDA"
dnn_version_info {{ major: 9 minor: 10 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }}
  core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 l2_cache_size: 41943040
  device_memory_size: 42331013120 memory_bandwidth: {BANDWIDTH:.0f}
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}
"""


def why_unavailable() -> str | None:
    plugins = map(importlib.util.find_spec, ("jax_cuda12_plugin", "jax_cuda13_plugin"))
    if any(plugins) and os.environ.get("JAX_PLATFORMS") == "cpu":
        return None
    return 'needs XLA\'s GPU compiler: pip install ".[gpu-compile]", and set JAX_PLATFORMS=cpu'


@functools.cache
def mesh(count: int = 1) -> Mesh:
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_DESCRIPTION, topology=f"1x1x{count}"
    )
    return Mesh(np.array(topology.devices), ("data_sets",), axis_types=(AxisType.Explicit,))


def array(*shape: int, count: int = 1) -> jax.ShapeDtypeStruct:
    """A float32 argument on one GPU, or split along its first axis over `count` of them."""
    if count == 1:
        sharding = jax.sharding.SingleDeviceSharding(mesh().devices[0])
    else:
        sharding = NamedSharding(mesh(count), PartitionSpec("data_sets"))
    return jax.ShapeDtypeStruct(shape, np.float32, sharding=sharding)
