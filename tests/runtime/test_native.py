from concurrent.futures import ThreadPoolExecutor

import pytest

from fem_isp import FemIspError
from fem_isp.runtime.native import load_library


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (path := tmp_path / "answer.c").write_text("int answer(void) { return 42; }")
    return path


def test_many_may_compile_at_once_and_later_runs_need_no_compiler(source, monkeypatch):
    with ThreadPoolExecutor(3) as pool:
        assert [library.answer() for library in pool.map(load_library, [source] * 3)] == [42] * 3
    assert len(list((source.parent / "cache/fem_isp").iterdir())) == 1
    monkeypatch.setenv("CC", "no-such-compiler")
    assert load_library(source).answer() == 42
    source.write_text("int answer(void) { return 43; }")
    with pytest.raises(FemIspError, match="is a C compiler installed"):
        load_library(source)


def test_a_cache_that_cannot_be_written_is_done_without(source):
    (source.parent / "cache").touch()
    assert load_library(source).answer() == 42
