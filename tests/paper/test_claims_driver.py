"""`check_claims.py` accepts the published tables, and fails each claim whose numbers are spoilt."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

DRIVERS = Path(__file__).parents[2] / "drivers" / "paper"


def check(*flags):
    command = [sys.executable, DRIVERS / "check_claims.py", *flags]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ, timeout=300)


def scale(path, column, factor, **where):
    """Multiply `column` in the rows that match `where`."""
    with path.open() as stream:
        rows = list(csv.DictReader(stream))
    for row in rows:
        if all(row[key] == str(value) for key, value in where.items()):
            row[column] = float(row[column]) * factor
    with path.open("w", newline="") as stream:
        writer = csv.DictWriter(stream, rows[0])
        writer.writeheader()
        writer.writerows(rows)


@pytest.fixture
def tables(tmp_path):
    return shutil.copytree(DRIVERS / "results", tmp_path / "results")


def test_the_published_tables_bear_out_every_claim():
    result = check()
    assert result.returncode == 0, result.stdout + result.stderr


def test_each_spoilt_number_fails_its_own_claim(tables):
    errors, smooth = tables / "errors.csv", {"source": "smooth", "method": "splod"}
    scale(errors, "l2_error", 2, coefficient="A1", coarse=16, degree=0, **smooth)
    scale(errors, "energy_error", 2, coefficient="A2", coarse=16, degree=0, **smooth)
    scale(errors, "energy_error", 3, coefficient="A2", coarse=64, degree=1, oversampling=3)
    scale(errors, "energy_error", 0.5, method="plod", coarse=64, degree=0, oversampling=5)
    scale(errors, "energy_error", 1.5, source="one", degree=0, oversampling=5)
    scale(tables / "basis_decay.csv", "largest", 100, degree=3)
    scale(tables / "bubbles.csv", "peak", 1e-9, degree=2)
    result = check("--results", tables)
    failed = [line for line in result.stdout.splitlines() if line.startswith("FAILS")]
    expected = [
        "A1, ℓ = 5: the l2 order",
        "A1, ℓ = ideal: the l2 order",
        "A2, ℓ = 5: the energy order",
        "A2, ℓ = ideal: the energy order",
        "A2: sp-LOD stagnates",
        "p-LOD deteriorates",
        "the decay is exponential",
        "the bubbles",
        "ideal basis functions",
    ]
    assert result.returncode == 1
    assert len(failed) == len(expected), failed
    assert all(part in line for part, line in zip(expected, failed, strict=True)), failed


def test_a_missing_run_is_named(tables):
    lines = (tables / "errors.csv").read_text().splitlines(keepends=True)
    kept = [line for line in lines if not line.startswith("A2,512,64,3,5,")]
    (tables / "errors.csv").write_text("".join(kept))
    result = check("--results", tables)
    assert result.returncode == 2
    assert "A2-fine512-coarse64-p3-l5" in result.stderr
