"""The results of an independent, literal implementation of the paper."""

import json
from pathlib import Path

import pytest

GOLDEN = Path(__file__).parents[1] / "golden"
CASES = json.loads((GOLDEN / "cases.json").read_text())


def check(command, request, case, *more):
    flags = {name: value for name, value in case.items() if not name.startswith("energy")}
    if (name := flags["coefficient"]).startswith("../data/"):
        flags["coefficient"] = request.getfixturevalue("real_data") / name.removeprefix("../data/")
    else:
        flags["coefficient"] = GOLDEN / name
    words = [word for name, value in flags.items() for word in (f"--{name}", value)]
    report = command.json("solve", *words, "--reference", *more)
    assert report["energy"] == pytest.approx(case["energy"], rel=1e-9)
    assert report["energy_error"] == pytest.approx(case["energy_error"], rel=1e-6)


@pytest.mark.parametrize("row", range(len(CASES)))
def test_condensed(command, request, row):
    check(command, request, CASES[row])


@pytest.mark.parametrize("row", [1, 10, 12, 15, 16, 17, 18])
def test_saddle(command, request, row):
    check(command, request, CASES[row], "--patch-solver", "saddle")
