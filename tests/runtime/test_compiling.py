import shutil

import dolfinx.jit
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from fem_isp import FemIspError
from fem_isp.runtime.compiling import compile_form


def test_a_cache_that_cannot_be_written_is_named(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path / "file/folder", ""))
    with pytest.raises(FemIspError, match=r"cache of compiled forms.*XDG_CACHE_HOME"):
        compile_form(3 * ufl.dx(mesh.create_unit_interval(MPI.COMM_SELF, 2)))


def test_a_lock_left_by_a_killed_run_is_cleared(tmp_path, monkeypatch):
    form = 3 * ufl.dx(mesh.create_unit_interval(MPI.COMM_SELF, 2))
    for name, value in (("cache_dir", tmp_path), ("timeout", 1)):
        monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, name, (value, ""))
    compile_form(form)
    (marker,) = tmp_path.glob("*.c.cached")
    marker.unlink()
    assert fem.assemble_scalar(compile_form(form)) == 3
    assert marker.exists()


def test_a_form_that_was_purged_or_cut_short_is_compiled_again(tmp_path, monkeypatch):
    form = 3 * ufl.dx(mesh.create_unit_interval(MPI.COMM_SELF, 2))

    def compiled_in(name):
        monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (tmp_path / name, ""))
        return fem.assemble_scalar(compile_form(form))

    compiled_in("whole")
    (module,) = (tmp_path / "whole").glob("*.so")
    # A copy stands for the cache that a new process finds.
    shutil.copytree(tmp_path / "whole", tmp_path / "short")
    (tmp_path / "short" / module.name).write_bytes(module.read_bytes()[:3000])
    assert compiled_in("short") == 3
    module.unlink()
    assert compiled_in("whole") == 3 and module.exists()


def test_the_compiler_prints_no_warning(tmp_path, monkeypatch, capfd):
    # Only some large forms have unused tables, but every kernel has an unused parameter.
    for name, value in (("cache_dir", tmp_path), ("cffi_extra_compile_args", ["-Wunused-parameter"])):
        monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, name, (value, ""))
    compile_form(form := 3 * ufl.dx(mesh.create_unit_interval(MPI.COMM_SELF, 2)))
    assert not capfd.readouterr().err
    fem.form(form)
    assert "warning" in capfd.readouterr().err
