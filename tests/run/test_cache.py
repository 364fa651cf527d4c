"""The cache saves making a program, and whatever befalls it costs no more than making one.

Each tier holds its own kind of program to this: the quick one NumPy's, and the slow one XLA's.
"""

import contextlib
import dataclasses
import errno
import os
import pathlib
import shutil
import subprocess
import unittest.mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmm
from jaxmm._run import cache, disk
from jaxmm._run.call import Place, Procedure, run_stages
from tests.support import assert_identical, compilations, draw, screen, start_python

pytestmark = pytest.mark.both_ways
posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and file modes")


def power(exponent, x):
    return x**exponent


@dataclasses.dataclass(frozen=True)
class Power(Procedure):
    exponent: int

    stages = (power,)
    static = property(lambda self: (self.exponent,))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMM_CACHE", str(tmp_path / "cache"))
    # So that the programs of the other tests stay in memory.
    monkeypatch.setattr(cache, "_compiled", cache._find)
    monkeypatch.setattr(cache, "_translated", cache._find)
    return tmp_path / "cache"


def compiles(exponent=2, size=3):
    """Whether a new process would make this program. Either way it must be right."""
    x, compiled = np.arange(size, dtype=np.float32), os.environ["JAXMM_COMPILE"] == "always"
    with programs_made() as made:
        result = run_stages(Power(exponent), x, (size, 1), Place(True).runs_on, compiled)
    np.testing.assert_array_equal(result, np.arange(size) ** exponent)
    return bool(made)


@contextlib.contextmanager
def programs_made():
    spy = unittest.mock.patch.object(cache, "_translate", wraps=cache._translate)
    with compilations() as names, spy as translate:
        yield names
    names += [call.args[0].function.__name__ for call in translate.call_args_list]


@pytest.fixture
def entry(folder):
    assert compiles()
    [path] = folder.iterdir()
    return path


def test_a_program_is_compiled_once(entry):
    assert not compiles()
    assert compiles(exponent=3) and compiles(size=4)
    assert not (compiles() or compiles(exponent=3) or compiles(size=4))


def test_a_fit_from_the_disk_has_the_types_of_any_other(folder):
    X, y = (stack[0] for stack in draw(1))
    compiled, loaded = (jaxmm.mm_regression(X, y) for _ in range(2))
    assert len(list(folder.iterdir())) == 1
    assert list(map(jax.typeof, jax.tree.leaves(loaded))) == [
        jax.typeof(jnp.zeros(x.shape, x.dtype)) for x in jax.tree.leaves(compiled)
    ]


def test_where_the_folder_is(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("JAXMM_CACHE", str(tmp_path / "mine"))
    assert disk.cache_folder() == tmp_path / "mine"
    monkeypatch.delenv("JAXMM_CACHE")
    assert disk.cache_folder() == tmp_path / "jaxmm"
    monkeypatch.delenv("XDG_CACHE_HOME")
    assert (
        disk.cache_folder().is_relative_to(pathlib.Path.home())
        and "jaxmm" in disk.cache_folder().parts
    )


@pytest.mark.parametrize("value", ["off", "OFF", "0", ""])
def test_it_can_be_turned_off(folder, monkeypatch, value):
    monkeypatch.chdir(folder.parent)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    monkeypatch.setenv("JAXMM_CACHE", value)
    assert compiles() and compiles() and not list(folder.parent.iterdir())


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (disk, "SOURCE", "edited"),
        (disk, "SOURCE", None),
        (disk.jax, "__version__", "9"),
        (disk.jaxlib, "__version__", "9"),
        (disk, "_processor", lambda: ["flags: sse2"]),
        (disk, "usable_cores", lambda: 999),
    ],
)
def test_other_software_or_hardware_compiles_anew(entry, monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value)
    assert compiles()


@pytest.mark.way("always")
def test_other_devices_and_options_compile_anew(entry, monkeypatch):
    with jax.default_device(jax.devices()[-1]):
        assert compiles() == (jax.device_count() > 1) and not compiles()
    monkeypatch.setitem(cache._CPU_OPTIONS, "xla_llvm_disable_expensive_passes", False)
    assert compiles()


FLAGS_CHANGE = """
import os, sys, jax
os.environ["XLA_FLAGS"] = sys.argv[1]
jax.devices()
os.environ["XLA_FLAGS"] = sys.argv[2]
from tests.run.test_cache import compiles
sys.exit(10 + compiles())
"""


@pytest.mark.slow
@pytest.mark.way("always")
def test_a_program_is_stored_under_the_flags_that_xla_started_with(folder):
    def compiles_with(first, later):
        return {10: False, 11: True}[start_python(FLAGS_CHANGE, first, later).wait()]

    fast = "--xla_cpu_enable_fast_math=true"
    assert compiles_with(fast, "")
    assert compiles_with("", "")
    assert not compiles_with(fast, fast)


def test_only_settings_that_change_a_program_compile_anew(entry):
    for setting in (
        jax.enable_x64(True),
        jax.default_matmul_precision("bfloat16"),
        jax.default_prng_impl("rbg"),
        jax.threefry_partitionable(False),
    ):
        with setting:
            assert compiles()
    with jax.transfer_guard("log_explicit"), jax.debug_nans(True):
        assert not compiles()


def test_the_digest_covers_every_source_file(tmp_path):
    package = shutil.copytree(pathlib.Path(jaxmm.__file__).parent, tmp_path / "jaxmm")
    assert disk.digest_source(package) == disk.SOURCE
    with (package / "_core" / "rho.py").open("a") as file:
        file.write("\n")
    assert disk.digest_source(package) != disk.SOURCE
    assert disk.digest_source(tmp_path / "nowhere") is None


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-99] + bytes([data[-99] ^ 1]) + data[-98:],
    ],
    ids=["empty", "truncated", "flipped"],
)
def test_a_damaged_entry_is_replaced(entry, damage):
    entry.write_bytes(damage(entry.read_bytes()))
    assert compiles() and not compiles()


def test_an_entry_cannot_pass_for_another(entry):
    compiles(exponent=3)
    [other] = set(entry.parent.iterdir()) - {entry}
    other.replace(entry)
    assert compiles()


def test_an_intact_entry_that_will_not_load_is_replaced(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_serialize", lambda compiled: b"no pickle")
        assert compiles()
    assert compiles() and not compiles()


@pytest.mark.way("always")
def test_a_program_in_jaxs_own_cache_is_stored_whole(folder, monkeypatch):
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        for _ in range(2):
            shutil.rmtree(folder, ignore_errors=True)
            assert compiles(exponent=5) and not compiles(exponent=5)
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


@posix
def test_it_is_private_whatever_the_umask(folder):
    before = os.umask(0)
    try:
        compiles()
    finally:
        os.umask(before)
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]


@posix
@pytest.mark.parametrize("mode", [0o720, 0o702])
def test_what_others_may_write_is_not_read(entry, mode):
    entry.chmod(mode)
    assert compiles() and not compiles()
    entry.parent.chmod(mode)
    assert compiles() and compiles(exponent=3)
    assert list(entry.parent.iterdir()) == [entry]


@posix
def test_what_another_user_owns_is_not_read(entry, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: entry.stat().st_uid + 1)
    assert compiles()


@posix
def test_a_link_or_a_pipe_is_not_read(entry, tmp_path):
    entry.symlink_to(entry.replace(tmp_path / "elsewhere"))
    assert compiles()
    entry.unlink()
    os.mkfifo(entry, 0o600)
    assert compiles() and not compiles()


@pytest.mark.parametrize("code", [errno.EROFS, errno.ENOSPC], ids=["read-only", "full"])
@pytest.mark.parametrize(("owner", "step"), [(disk.tempfile, "mkstemp"), (os, "replace")])
def test_a_disk_that_takes_nothing_is_still_read(entry, monkeypatch, owner, step, code):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(owner, step, refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert compiles(exponent=3) and compiles(exponent=3) and not compiles()
    assert list(entry.parent.iterdir()) == [entry]


def test_a_file_in_place_of_the_folder_is_left_alone(folder):
    folder.write_text("mine")
    assert compiles() and folder.read_text() == "mine"


def test_the_least_recently_used_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk, "_MOST_BYTES", 3500)
    disk.prepare_folder(folder)
    (folder / "notes.txt").write_bytes(bytes(9000))
    abandoned = folder / f"{'0' * 64}.x1.draft"
    abandoned.write_bytes(bytes(1000))
    os.utime(abandoned, (0, 0))
    for age, key in enumerate("abc", 1):
        disk.write_entry(folder, key, bytes(1000))
        os.utime(disk._path(folder, key), (age, age))
    disk.read_entry(folder, "a")
    disk.write_entry(folder, "d", bytes(1000))
    disk.write_entry(folder, "huge", bytes(4000))
    assert [key for key in (*"abcd", "huge") if disk.read_entry(folder, key)] == ["a", "c", "d"]
    assert (folder / "notes.txt").exists() and not abandoned.exists()


CONTEND = """
import os, pathlib, sys
from jaxmm._run import disk
folder, disk._MOST_BYTES = pathlib.Path(sys.argv[1]), 250_000
print(disk.prepare_folder(folder), flush=True)
input()
found = set()
for i in range(300):
    key = str(i % 3)
    disk.write_entry(folder, key, (key + sys.argv[2]).encode() * 50_000)
    if (content := disk.read_entry(folder, key)) is not None:
        assert content in [(key + writer).encode() * 50_000 for writer in "ab"]
        found.add(key)
assert len(found) == 3
"""


def test_two_processes_may_write_and_evict_at_once(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        start_python(CONTEND, folder, "a", **pipes) as a,
        start_python(CONTEND, folder, "b", **pipes) as b,
    ):
        assert [process.stdout.readline().strip() for process in (a, b)] == [b"True"] * 2
        for process in (a, b):
            process.stdin.write(b"\n")
            process.stdin.flush()
    assert (a.returncode, b.returncode) == (0, 0)
    assert {path.suffix for path in folder.iterdir()} == {".program"}


def real_fits():
    """Calls of both kinds, with data, names and labels that a search of the files would find."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(np.float32(rng.normal(size=(30, 5)))).add_prefix("secret")
    y = np.float32(3 * X["secret0"] + rng.normal(size=30))
    given = {"lam": 1.2345678, "scale": 1.0, "init": (0.0, np.eye(5)[0])}
    single = jaxmm.mm_lasso(X, y, key=jax.random.key(1), **given)
    return X, y, single, jaxmm.fit_many(jaxmm.mm_lasso, X, [y, 2 * y], **given)


SECOND_PROCESS = """
import sys, jax, jaxmm
from tests.run.test_cache import programs_made, real_fits
before = dict(jax.config.values)
with programs_made() as compiled:
    *_, single, many = real_fits()
assert not [name for name in compiled if "fit" in name], compiled
assert before.items() <= jax.config.values.items()
jaxmm.save(sys.argv[1] + "/single.npz", single)
jaxmm.save(sys.argv[1] + "/many.npz", many)
"""


def test_a_second_process_gets_the_same_fits_from_files_without_data(folder, tmp_path):
    X, y, single, many = real_fits()
    assert start_python(SECOND_PROCESS, tmp_path).wait() == 0
    assert_identical(jaxmm.load(tmp_path / "single.npz"), single)
    assert_identical(jaxmm.load(tmp_path / "many.npz"), many)
    stored = [path.read_bytes() for path in folder.iterdir()]
    # Without compiling, `fit_many` runs the program of the single call.
    assert len(stored) == 1 + (os.environ["JAXMM_COMPILE"] == "always")
    for secret in (b"secret", y[:2].tobytes(), X.to_numpy()[0].tobytes(), b"1.23456"):
        assert secret not in b"".join(stored)


def test_a_function_of_the_users_is_not_stored(folder):
    X, y = draw(2)
    assert jaxmm.fit_many(screen, X, y).coef.shape == (2, 5)
    assert not folder.exists()


@pytest.mark.way("always")
def test_programs_unused_for_long_are_freed(monkeypatch):
    monkeypatch.setenv("JAXMM_CACHE", "off")
    live = jax.devices()[0].client.live_executables
    counts = []
    for size in range(1, 2 * cache.MOST_PROGRAMS):
        compiles(exponent=1, size=size)
        counts.append(len(live()))
    assert counts[-1] == counts[cache.MOST_PROGRAMS]
    assert not compiles(exponent=1, size=size)
    jax.clear_caches()
    assert compiles(exponent=1, size=size)


@pytest.mark.way("never")
def test_uncompiled_programs_are_freed_too(monkeypatch):
    monkeypatch.setenv("JAXMM_CACHE", "off")
    sizes = range(1, cache._MOST_UNCOMPILED + 2)
    assert all(compiles(exponent=1, size=size) for size in sizes)
    assert not compiles(exponent=1, size=2) and compiles(exponent=1, size=1)
    jax.clear_caches()
    assert compiles(exponent=1, size=1)


def test_this_xla_knows_our_options_and_a_later_one_gets_none_for_its_cpu(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    options = cache.options_for("cpu") | cache.options_for("gpu")
    assert jax.jit(jnp.negative).lower(1.0).compile(options)(1.0) == -1
    monkeypatch.setattr(disk.jaxlib.version, "__version_info__", (9, 0))
    assert cache.options_for("cpu") == {}


def test_options_are_by_platform_and_yield_to_xla_flags(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=3")
    monkeypatch.setattr(disk.jaxlib.version, "__version_info__", (0, 12))
    left_out = cache._CPU_OPTIONS.keys() - cache.options_for("cpu")
    assert left_out == {"xla_backend_optimization_level"}
    assert cache.options_for("gpu")["xla_gpu_autotune_level"] == 0
    assert cache.options_for("tpu") == {}
