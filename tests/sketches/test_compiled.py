"""Kernels compile once, say so, follow their sources, and work where nothing beside them can be written."""

import os
import re
import shutil
import subprocess
import sys
from types import ModuleType

import numba
import numpy as np
import pytest

from freqsketch.sketches.compiled import kernel
from freqsketch.sketches.compiler import cache, shortcuts
from freqsketch.sketches.compiler.dispatchers import Kernel, check_numba
from freqsketch.sketches.compiler.fingerprints import fingerprint
from freqsketch.sketches.keys_kernels import pack
from freqsketch.sketches.universal.level_kernels import ENTRY, keep_heavier
from tests.support.installation import ROOT

SOURCES = {
    "numbers_of": """
import numpy as np
IMPORTED, DOTTED, UNUSED, TABLE, SHIFT = 1, 20, 7, np.array([300, 0]), 4000
""",
    "parts": """
from numba import types
from numba.extending import intrinsic
from freqsketch.sketches.compiled import kernel
from numbers_of import SHIFT, TABLE

def _constant(context):
    return context.get_constant(types.int64, SHIFT)

@intrinsic
def shift(typing):
    return types.int64(), lambda context, *_: _constant(context)

@kernel(forceinline=True)
def inner(at, more=50000):
    return TABLE[at] + shift() + more + 600000  # a comment
""",
    "example": """
import numbers_of
from freqsketch.sketches.compiled import kernel
from numbers_of import IMPORTED
from parts import inner

@kernel
def outer(at):
    return IMPORTED + numbers_of.DOTTED + inner(at)

@kernel
def apart(numbers, at):
    return numbers[at]
""",
}
BOTH = """
import numpy, example
print(example.outer(0), example.apart(numpy.arange(3), 1))
print(*(len(one.stats.cache_misses) for one in (example.outer, example.apart)))
"""


@pytest.fixture
def python(tmp_path):
    """Runs a script beside the example's modules, with a cache of their own."""
    for name, text in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(text)

    def run(script, **variables):
        variables = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"} | variables
        command = [sys.executable, "-c", script]
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    return run


def test_tests_run_kernels_with_bounds_checking():
    with pytest.raises(IndexError):
        pack(np.zeros(1, np.uint8), np.array([0]), np.array([2]))


def fingerprints(monkeypatch, old="", new=""):
    assert old in "".join(SOURCES.values())
    for name, text in SOURCES.items():
        monkeypatch.setitem(sys.modules, name, module := ModuleType(name))
        exec(text.replace(old, new), vars(module))
    return fingerprint(module.outer), fingerprint(module.apart)


@pytest.mark.parametrize(
    ("old", "new", "counts"),
    [
        ("= 1, 20", "= 2, 20", True),
        ("= 1, 20", "= 1.0, 20", True),
        ("1, 20,", "1, 21,", True),
        ("[300, 0]", "[300, 1]", True),
        ("[300, 0])", "[300, 0], np.uint64)", True),
        ("4000", "4001", True),
        ("int64, SHIFT", "int64, -SHIFT", True),
        ("50000", "50001", True),
        ("+ 600000", "- 600000", True),
        ("forceinline=True", "fastmath=True", True),
        ("20, 7,", "20, 8,", False),
        ("# a comment", "# another\n\ndef more(): pass", False),
        ("import numbers_of", "\n\nimport numbers_of", False),
    ],
)
def test_a_fingerprint_follows_all_that_a_kernel_is_made_from_and_no_more(monkeypatch, old, new, counts):
    (outer, apart), (outer_after, apart_after) = (
        fingerprints(monkeypatch),
        fingerprints(monkeypatch, old, new),
    )
    assert (outer != outer_after) == counts
    assert apart == apart_after


def test_every_kernel_has_the_same_fingerprint_in_every_process(python):
    """One that names an object whose `repr` has its address would be compiled in every run."""
    script = (
        "from tests.infra.kernels import all_kernels, name_of\n"
        "from freqsketch.sketches.compiler.fingerprints import fingerprint\n"
        "for kernel in all_kernels(): print(name_of(kernel), fingerprint(kernel).hex())"
    )
    first, second = (set(python(script, PYTHONPATH=str(ROOT)).stdout.splitlines()) for _ in range(2))
    assert len(first) > 100
    assert first == second


def test_an_upgrade_in_place_compiles_what_it_changes_and_leaves_no_old_code(python, tmp_path):
    first = python(BOTH)
    assert first.stdout.split() == ["654321", "1", "1", "1"]
    assert "compiling kernels" in first.stderr
    changed = tmp_path / "numbers_of.py"
    before = changed.stat()
    changed.write_text(SOURCES["numbers_of"].replace("4000", "9000"))
    os.utime(changed, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert python(BOTH).stdout.split() == ["659321", "1", "1", "0"]
    assert len(list(tmp_path.glob("cache/*/*"))) == 2


def test_checked_and_unchecked_kernels_share_a_folder(python):
    script = """
import numpy, example
try: print(example.apart(numpy.arange(3)[:1], 2), len(example.apart.stats.cache_misses))
except IndexError: print("checked")
"""
    printed = [python(script, NUMBA_BOUNDSCHECK=switch).stdout for switch in "010"]
    assert printed == ["2 1\n", "checked\n", "2 0\n"]


def test_a_read_only_install_compiles_once(python, tmp_path):
    # Root writes anywhere, so the cache folders are blocked by files that have their names.
    package = tmp_path / "freqsketch/sketches"
    shutil.copytree(ROOT / "sketches", package, ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (package / "compiler/__pycache__", tmp_path / "home", package.with_name("__init__.py")):
        blocked.touch()
    places = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    first, second = (python(BOTH, **places) for _ in range(2))
    assert first.stdout.split() == ["654321", "1", "1", "1"]
    assert (second.stdout.split(), second.stderr) == (["654321", "1", "0", "0"], "")
    private = tmp_path / f"freqsketch-kernels-{os.getuid()}"
    assert private.stat().st_mode & 0o777 == 0o700
    assert len(list(private.glob("*/*"))) == 2


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """The first is an image's, which cannot be written."""
    filled, own = tmp_path / "image", tmp_path / "own"
    filled.mkdir()
    own.mkdir()
    monkeypatch.setattr(cache, "_folders", lambda: [filled, own])
    return filled, own


def test_an_images_kernels_are_read_until_their_source_changes(folders):
    filled, own = folders
    old, new = cache.Entry("kernel", b"old"), cache.Entry("kernel", b"new")
    old.write(b"built")
    (own / "kernel").rename(filled / "kernel")
    assert (old.read(), new.read()) == (b"built", None)
    new.write(b"rebuilt")
    assert (old.read(), new.read()) == (b"built", b"rebuilt")


def test_a_damaged_file_is_not_loaded(folders):
    entry, path = cache.Entry("kernel", b"source"), folders[1] / "kernel"
    entry.write(b"machine code")
    whole = path.read_bytes()
    for damaged in (whole[:-1], whole[:7], b"", whole.replace(b"code", b"coda")):
        path.write_bytes(damaged)
        assert entry.read() is None


def test_one_claim_at_a_time_and_errors_pass_through_it(folders):
    entry = cache.Entry("kernel", b"source")
    with pytest.raises(PermissionError), entry.claim() as first, entry.claim() as second:
        raise PermissionError
    with entry.claim() as later:
        assert (first, second, later) == (True, False, True)
    assert list(folders[1].iterdir()) == []


def test_numba_still_has_the_private_parts_that_we_use():
    check_numba()
    assert isinstance(pack, Kernel)


def test_the_shortcuts_all_apply_and_leave_the_code_as_it_is():
    def instructions():
        copy = numba.njit(keep_heavier.py_func)
        copy(np.zeros(3, ENTRY), 1.0)
        return re.findall(r"^\t([a-z]\w*)", copy.inspect_asm(copy.signatures[0]), re.M)

    with shortcuts.shortcuts():
        quick = instructions()
    assert len(quick) > 50
    assert quick == instructions()


def test_a_shortcut_that_no_longer_applies_is_left_out(folders, monkeypatch):
    monkeypatch.setitem(shortcuts._SHORTCUTS, ("numba.core.codegen:CPUCodeLibrary", "renamed"), print)
    assert kernel(lambda number: number + 1)(1) == 2


@pytest.mark.parametrize(
    ("rename", "is_named"),
    [
        ("import numba.core.caching as c; del c.NullCache.load_overload, c._Cache.load_overload", True),
        ("import numba.core.runtime as r; del r.rtsys", True),
        ("from numba.core.compiler import CompileResult as C; C._reduce = lambda self: ()", False),
    ],
)
def test_a_numba_that_renames_them_costs_only_time(python, rename, is_named):
    """Numba's own modules go on working, as they would after a rename: only ours see it."""
    script = f"""
import numba, numba.core.caching as caching, numba.core.runtime as runtime
numba.njit(lambda: 0)()
kept = caching.NullCache.load_overload, runtime.rtsys
{rename}
from freqsketch.sketches.compiled import kernel
kernel(lambda: 0)
caching.NullCache.load_overload, runtime.rtsys = kept
import example
print(example.outer(0))
"""
    for _ in range(1 if is_named else 2):
        done = python(script)
        assert done.stdout == "654321\n"
        assert ("cannot be kept with Numba" in done.stderr) == is_named
