import hashlib

import numpy as np
import pytest

from lod_hpc.errors import InputError
from lod_hpc.fields.formula import Formula
from lod_hpc.fields.generators import PAPER_SOURCE, paper_coefficient


@pytest.mark.parametrize(
    ("name", "digest"), [("A1", "ffbd3a1171943167"), ("A2", "adc93880737d87e4")]
)
def test_the_bits_are_the_same_everywhere(name, digest):
    values = paper_coefficient(name).read()
    assert values.shape == (128, 128)
    assert hashlib.sha256(values.astype("<f8").tobytes()).hexdigest().startswith(digest)


def test_a1_spans_one_to_four_on_several_scales():
    values = paper_coefficient("A1").read()
    assert (values.min(), values.max()) == (1, 4)
    # Noise on the finest scale alone would average out to a sixteenth.
    assert values.reshape(8, 16, 8, 16).mean(axis=(1, 3)).std() > values.std() / 3
    assert (np.diff(values) != 0).all()


def test_a2_has_channels_of_ten_in_uniform_noise():
    values = paper_coefficient("A2").read()
    background = values[values != 10]
    assert 0.1 <= background.min() < background.max() <= 1
    assert background.mean() == pytest.approx(0.55, abs=0.01)
    assert 0.02 < np.mean(values == 10) < 0.15


def test_the_source_is_the_papers():
    assert Formula(PAPER_SOURCE)(1 / 3, 0.5) == pytest.approx((1 / 3 - 1) / 8)


def test_an_unknown_name_is_refused():
    with pytest.raises(InputError, match="A1 or A2"):
        paper_coefficient("A3")
