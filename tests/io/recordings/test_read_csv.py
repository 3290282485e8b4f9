"""Recordings and positions in CSV, saved as people save them."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_isp.io.recordings.read import read
from fem_isp.runtime.errors import InputError

TRACES = """\
time (µs),s1,s2,s3,s4
0,0.5,-1.25,3,4
2.5,1500.5,2,-3,4e-3
5,7,8,9,10
7.5,-1,-2,-3,-4
10,1,0,1,0
12.5,2,3,5,7
"""
POSITIONS = """\
name,x (mm),y (mm)
s1,10.5,0
s2,0,10
s3,-10,0.25
s4,0,-10
"""
VALUES = np.loadtxt(TRACES.splitlines()[1:], delimiter=",")
SENSORS = np.array([[10.5, 0], [0, 10], [-10, 0.25], [0, -10]]) * 1e-3
UNITS = {"length_unit": "mm", "time_unit": "us"}


@pytest.fixture
def load(tmp_path):
    def save_and_read(traces=TRACES, positions=POSITIONS, **options):
        for name, text in (("traces.csv", traces), ("positions.csv", positions)):
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return read(tmp_path / "traces.csv", sensors=tmp_path / "positions.csv", **options)

    return save_and_read


def assert_clean(recording):
    np.testing.assert_allclose(recording.sensors, SENSORS)
    np.testing.assert_allclose(recording.t, VALUES[:, 0] * 1e-6)
    np.testing.assert_array_equal(recording.pressure, VALUES[:, 1:].T)


def european(text):
    return text.replace(",", ";").replace(".", ",")


def transposed(text):
    return "\n".join(map(",".join, zip(*(line.split(",") for line in text.splitlines()), strict=True)))


def without_header(text):
    return text.split("\n", 1)[1]


def without_first_column(text):
    return re.sub(r"(?m)^[^,\n]*,", "", text)


def with_units_row(text):
    header, body = text.split("\n", 1)
    return re.sub(r" \(.*?\)", "", header) + "\n" + re.sub(r"[^,(]+(\(.*?\))?", r"\1", header) + "\n" + body


HABITS = {
    "clean": str,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": lambda text: text.replace("\n", "\r").encode("mac_roman"),
    "semicolons and commas": european,
    "declared delimiter": lambda text: "sep=;\n" + european(text),
    "tabs and commas": lambda text: european(text).replace(";", "\t"),
    "blanks and commas": lambda text: european(text).replace(";", "  "),
    "quoted commas": lambda text: re.sub(r"[^;\n]+", r'"\g<0>"', european(text)).replace(";", ","),
    "thousands": lambda text: european(text).replace("1500", "1.500"),
    "savetxt": lambda text: "# " + text.replace(",", " "),
    "title": lambda text: "Scan of 3 May, mouse 2\nGain,40\n\n" + text,
    "padded title": lambda text: "Scan,,\n,,\n" + text,
    "empty rows": lambda text: "\n" + text.replace("\n", "\n,,\n\n"),
    "comments and footer": lambda text: "# exported\n" + text + "# done\nEnd of file\n",
    "trailing delimiter": lambda text: text.replace("\n", ",\n"),
    "padding": lambda text: text.replace(",", " , "),
    "upper case": lambda text: text.replace("µ", "u").upper(),
    "square brackets": lambda text: text.replace("(", "[").replace(")", "]"),
    "full-width brackets": lambda text: text.replace("(", "（").replace(")", "）"),
    "suffixed units": lambda text: text.replace(" (", "_").replace(")", ""),
    "units row": with_units_row,
    "ruled header": lambda text: text.replace(
        "\n", "\n" + re.sub("[^,]+", "---", text.split("\n")[0]) + "\n", 1
    ),
    "typeset minus": lambda text: text.replace("-", "−"),
    "pandas index": lambda text: "".join(
        f"{i - 1 if i else ''},{line}\n" for i, line in enumerate(text.splitlines())
    ),
    "transposed": transposed,
}


@pytest.mark.parametrize("habit", HABITS)
def test_the_way_of_saving_does_not_matter(load, habit):
    assert_clean(load(traces=HABITS[habit](TRACES)))
    assert_clean(load(positions=HABITS[habit](POSITIONS)))


@pytest.mark.parametrize("turn", [str, transposed])
def test_bare_numbers(load, turn):
    positions = turn(without_first_column(without_header(POSITIONS)))
    assert_clean(load(turn(without_header(TRACES)), positions, **UNITS))
    assert_clean(load(turn(without_first_column(without_header(TRACES))), sampling_rate=4e5))


def test_numbers_without_units_stand_as_they_are(load):
    recording = load(TRACES.replace(" (µs)", ""), POSITIONS.replace(" (mm)", ""))
    assert (recording.t[1], recording.sensors[0, 0]) == (2.5, 10.5)
    assert "as they stand" in recording.notes[-1]


@pytest.mark.parametrize("prefix", ["S", ""])
def test_positions_are_paired_by_name_or_number(load, prefix):
    header, *rows = POSITIONS.replace("s", prefix).splitlines()
    assert_clean(load(positions="\n".join([header, *rows[::-1]])))


def test_normals_and_a_plane_in_3d(load):
    rows = [f"{y},7,{x},{y},0,{x}" for x, y in SENSORS]
    recording = load(positions="\n".join(["Z [m],Y [m],X [m],normal_z,normal_y,normal_x", *rows]))
    assert_clean(recording)
    assert recording.axis_names == ("x", "z")
    np.testing.assert_allclose(recording.normals[1], [0, 1])


def test_empty_cells_are_missing_samples(load):
    recording = load(TRACES.replace("5,7,8,9,10", "5,,NaN,#N/A,"))
    assert np.isnan(recording.pressure[:, 2]).all() and np.isnan(recording.pressure).sum() == 4


def test_pressures_convert_to_pascals(load):
    np.testing.assert_allclose(load(re.sub(r"s\d", r"\g<0> (kPa)", TRACES)).pressure, 1e3 * VALUES[:, 1:].T)


def test_options_settle_what_is_ambiguous(load):
    dos = TRACES.encode("cp850")
    with pytest.raises(InputError, match="`encoding`"):
        load(dos)
    assert_clean(load(dos, encoding="cp850"))
    grouped = "t (us);s1;s2;s3;s4\n0;1,234;2;3;4\n20;5;6;7;8\n"
    with pytest.raises(InputError, match=r"line 2.*1,234.*`decimal="):
        load(grouped)
    assert load(grouped, decimal="comma").pressure[0, 0] == 1.234
    assert load(grouped, decimal="point").pressure[0, 0] == 1234
    square = "\n".join(",".join(str(10 * i + j) for j in range(5)) for i in range(5))
    with pytest.raises(InputError, match="`layout='time-first'`"):
        load(square, **UNITS)
    assert load(square, layout="time-first", **UNITS).pressure[0, 1] == 11


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"traces": TRACES[:-5]}, "line 7.*truncated"),
        ({"traces": TRACES.replace("8,9", "8,8,9")}, "line 4 has 6 columns"),
        ({"traces": TRACES.replace("8,9", "8,oops")}, "line 4: 'oops'"),
        ({"traces": TRACES.replace("\n0,", "\nabout 0,")}, "line 2: 'about 0'"),
        ({"traces": european(TRACES).replace("7,5", "7.5")}, "line 5.*decimal comma"),
        ({"traces": TRACES.replace("\n5,", "\n1,")}, "must increase"),
        ({"traces": TRACES.replace(" (µs)", "")}, "`time_unit`"),
        ({"traces": TRACES.replace("µs", "samples")}, "`sampling_rate`"),
        ({"traces": without_first_column(TRACES)}, "`sampling_rate`"),
        ({"traces": TRACES.replace("s3", "s9")}, "'s9' has no row"),
        (
            {"traces": TRACES.replace("s1,s2", "s2,s1"), "positions": without_first_column(POSITIONS)},
            "name column",
        ),
        ({"traces": "Dear colleague,\nthe data will follow.\n"}, "no table"),
        ({"positions": POSITIONS.replace(" (mm)", "")}, "`length_unit`"),
        ({"positions": POSITIONS.replace("x (mm),y (mm)", "r,angle")}, "no column is headed x"),
        ({"positions": re.sub(r"(?m)^(s\d,[^,]*)", r"\1 mm", POSITIONS)}, "holds text"),
        ({"positions": without_header(POSITIONS).replace("s", "")}, "numbers or their x"),
        ({"positions": without_first_column(POSITIONS) + "1,1\n"}, "4 sensors, but 5 positions"),
        ({"length_unit": "cm"}, "is mm, but `length_unit` says cm"),
        ({"encoding": "klingon"}, "not a known text encoding"),
    ],
)
def test_a_fault_is_named(load, change, cause):
    with pytest.raises(InputError, match=cause):
        load(**change)


@pytest.mark.parametrize("name", ["traces", "positions"])
def test_any_edit_gives_a_recording_or_an_input_error(load, name):
    pieces = st.sampled_from([*',;.\t\n "#-()e0179xyzµ', "", "nan", "inf", "1e999", "sep=", "time", "mm"])
    original = {"traces": TRACES, "positions": POSITIONS}[name]
    edit = st.tuples(st.integers(0, len(original)), st.integers(0, 30), st.lists(pieces, max_size=6))

    @settings(max_examples=150)
    @given(st.sampled_from([str, european, transposed, without_header]), st.lists(edit, max_size=4))
    def check(habit, edits):
        text = habit(original)
        for start, length, inserted in edits:
            text = text[:start] + "".join(inserted) + text[start + length :]
        try:
            assert np.isfinite(load(**{name: text}).sensors).all()
        except InputError as error:
            assert ".csv: " in str(error)

    check()


def test_a_muted_start_is_not_taken_for_a_title(load):
    bare = "NaN,NaN,NaN,NaN\nnan,1.5,2,3\n" + without_first_column(without_header(TRACES))
    pressure = load(bare, sampling_rate=4e5).pressure
    assert np.isnan(pressure[:, :2]).sum() == 5
    np.testing.assert_array_equal(pressure[:, 2:], VALUES[:, 1:].T)


def test_a_delay_in_the_title_is_named(load):
    assert "'Trigger delay: 2 us'" in "".join(load("# mouse 2\n# Trigger delay: 2 us\n" + TRACES).notes)
