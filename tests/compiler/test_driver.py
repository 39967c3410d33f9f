"""The drivers work whatever the state of Numba's cache, and without Numba's compiler."""

import os
import runpy
import subprocess
import sys

import numba
import pytest

from cbc_filter.compiler.cache import compile_cached
from tests.runtime import plants


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Compiles a small function as a new process would, with its cache in `tmp_path`. Says if the cache was read."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "small.py").write_text("def triple(a):\n    return 3 * a\n")

    def run():
        function = runpy.run_path(str(tmp_path / "small.py"), run_name="__main__")["triple"]
        with numba.core.event.install_recorder("numba:compile") as compiled:
            assert compile_cached(function, numba.int64(numba.int64), {})(14) == 42
        return not compiled.buffer

    return run


def flip(data):
    return data[: len(data) // 4] + bytes([data[len(data) // 4] ^ 1]) + data[len(data) // 4 + 1 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc", "sha256"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[: len(data) // 2], flip])
def test_a_damaged_cache_is_rebuilt(build, tmp_path, suffix, damage):
    assert not build()
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert not build()
    assert build()


def test_it_compiles_where_no_cache_can_be_written(build, tmp_path, monkeypatch):
    def refuse(_):
        raise PermissionError

    for locator in ("UserProvidedCacheLocator", "InTreeCacheLocator", "UserWideCacheLocator"):
        monkeypatch.setattr(getattr(numba.core.caching, locator), "ensure_cache_path", refuse)
    assert not build()
    assert not list(tmp_path.rglob("*.nb?"))


def answers():
    shield, (x, nominal) = plants.shield("polytope"), plants.cases(plants.certificate("polytope"), 21, reach=1.5)
    nominal[3] = float("nan")
    with pytest.raises(ValueError, match="not finite"):
        shield([float("nan"), 0], [0, 0])
    with pytest.raises(ValueError, match="shape"):
        shield([0], [0, 0])
    return shield(x, nominal).tolist(), [shield(*pair).tolist() for pair in zip(x, nominal, strict=True)]


def test_disabling_numbas_compiler_changes_no_answer(pytestconfig):
    script = "from tests.compiler.test_driver import answers; print(answers())"
    options = {"env": os.environ | {"NUMBA_DISABLE_JIT": "1"}, "cwd": pytestconfig.rootpath, "text": True}
    assert subprocess.check_output([sys.executable, "-c", script], **options).strip() == str(answers())
