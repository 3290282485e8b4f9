import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from fem_isp import FemIspError
from fem_isp.runtime.native import load_library

CODE = "int answer(void) { return 42; }"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "fem_isp"


def test_many_may_compile_at_once_and_later_runs_need_no_compiler(cache, monkeypatch):
    with ThreadPoolExecutor(3) as pool:
        assert [library.answer() for library in pool.map(load_library, ["answer"] * 3, [CODE] * 3)] == [
            42
        ] * 3
    assert len(list(cache.iterdir())) == 1
    monkeypatch.setenv("CC", "no-such-compiler")
    assert load_library("answer", CODE).answer() == 42
    with pytest.raises(FemIspError, match="is a C compiler installed"):
        load_library("answer", CODE.replace("42", "43"))


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    cache.touch()
    assert load_library("answer", CODE).answer() == 42


def test_a_file_that_was_cut_short_is_compiled_again(cache):
    load_library("answer", CODE)
    (library,) = cache.iterdir()
    whole = library.read_bytes()
    library.unlink()
    library.write_bytes(whole[:2000])
    # This process has it open already, and would not read the file.
    program = (
        f"import fem_isp.runtime.native as native; print(native.load_library('answer', {CODE!r}).answer())"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "42\n"
    assert whole in [each.read_bytes() for each in cache.iterdir()]
