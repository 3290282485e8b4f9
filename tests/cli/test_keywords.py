import re

import pytest
from commands import ROOT

from fem_isp.cli.arguments import all_flags
from fem_isp.cli.keywords import with_flags


@pytest.mark.parametrize(
    ("keyword", "flag"),
    [
        ("raise `cells`, or lower `lambda_`", "raise --cells, or lower --lambda"),
        ("`cells=12`", "--cells 12"),
        ("`layout='time-first'`", "--layout time-first"),
        ("`band=(5e4, 2.5e+06)`", "--band 5e4 2.5e+06"),
        ("`remove_offset=False`, `nonnegative=True`", "--no-remove-offset, --nonnegative"),
        ("`Refinement.iterations`", "--refine-iterations"),
        ("`monitor` has no flag", "`monitor` has no flag"),
    ],
)
def test_keywords_become_flags(keyword, flag):
    assert with_flags(keyword) == flag


def test_no_flag_is_named_outside_the_command():
    files = [path for path in (ROOT / "fem_isp").rglob("*.py") if "cli" not in path.relative_to(ROOT).parts]
    assert len(files) > 50
    named = {(path.name, word) for path in files for word in re.findall(r"--[a-z{][\w-]*", path.read_text())}
    assert not {pair for pair in named if pair[1] in all_flags() or "{" in pair[1]}
