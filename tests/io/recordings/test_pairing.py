"""Traces and positions from two files."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from saving import (
    CLEAN,
    PRESSURE,
    SENSORS,
    T,
    notes_of,
)

from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError

ORDER = [2, 0, 3, 1]


@pytest.fixture
def pair(tmp_path):
    """Positions under ``names``, and their traces, shuffled, under ``headings``."""

    def write(name, rows):
        (tmp_path / name).write_text("\n".join(",".join(map(str, row)) for row in rows))
        return tmp_path / name

    def save_and_read(names, headings=None, time="time (s)"):
        header = [time, *((headings or names)[i] for i in ORDER)]
        rows = [["PZT", name, *position] for name, position in zip(names, SENSORS, strict=False)]
        positions = write("positions.csv", [row[1:] + row[:1] for row in [["kind", "name", "x", "y"], *rows]])
        return read(write("traces.csv", [header, *np.vstack([T, PRESSURE[ORDER]]).T]), sensors=positions)

    return save_and_read


@pytest.mark.parametrize(
    ("names", "headings"),
    [
        ("p[1] p[2] p[3] p[4]", ""),
        ("CH(1) CH(2) CH(3) CH(4)", "CH(1)_Pa CH(2)_Pa CH(3)_Pa CH(4)_Pa"),
        ("1 2 3 4", "p[1] p[2] p[3] p[4]"),
        ("s(a) s(b) s(c) s(d)", ""),
        ("a A b B", ""),
        ("N E S W", ""),
        ("T B L R", ""),
        ("#1 #2 #3 #4", ""),
        ("top_m top_s low_m low_s", ""),
    ],
)
def test_names_match_whole_and_as_typed(pair, names, headings):
    recording = pair(names.split(), headings.split())
    assert_array_equal(recording.pressure, PRESSURE[ORDER])
    assert_array_equal(recording.sensors, SENSORS[ORDER])


def test_pairing_in_order_is_noted(pair, load, tmp_path):
    assert "paired in order" in notes_of(pair(list("abcd"), list("efgh")))
    assert "paired in order" in notes_of(
        load({"rf": PRESSURE[:4], "t": T}, sensors=tmp_path / "positions.csv")
    )


def test_named_arrays_pair_by_their_channel_names(pair, load, tmp_path):
    pair(list("abcd"))
    arrays = {"pressure": PRESSURE[:3], "t": T, "channel_names": ["d", "a", "c"]}
    assert_array_equal(load(arrays, sensors=tmp_path / "positions.csv").sensors, SENSORS[[3, 0, 2]])


def test_a_missing_coordinate_is_blamed_on_the_positions(load, tmp_path):
    (tmp_path / "where.csv").write_text("x,y\n1,\n2,\n3,\n")
    with pytest.raises(InputError, match=r"where\.csv: sensor 0"):
        load(CLEAN, sensors=tmp_path / "where.csv")
