import struct
import zlib

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from lod_hpc.errors import InputError
from lod_hpc.files import read_field

pytestmark = pytest.mark.filterwarnings("error")

ROWS = np.array([[0, 85, 170], [255, 0, 85]], np.uint8)
DEEP = ROWS.astype(np.uint16) * 200 + 7
PAGES = np.arange(60, dtype=np.uint8).reshape(2, 5, 6)
FORMATS = {"a.PNG": {}, "a.tif": {}, "lzw.tiff": {"compression": "tiff_lzw"}}


def with_palette(colours):
    image = Image.fromarray(ROWS // 85)
    image.putpalette(np.ravel(colours).tolist())
    return image


IMAGES = {
    "grey": (Image.fromarray(ROWS), ROWS),
    "1 bit": (Image.fromarray(ROWS > 100), ROWS > 100),
    "16 bits": (Image.fromarray(DEEP), DEEP),
    "grey as RGB": (Image.fromarray(ROWS).convert("RGB"), ROWS),
    "grey as RGBA": (Image.fromarray(ROWS).convert("RGBA"), ROWS),
    "grey with alpha": (Image.fromarray(ROWS).convert("LA"), ROWS),
    "grey palette": (with_palette([[85 * i] * 3 for i in range(4)] + [[1, 2, 3]]), ROWS),
    "colour palette": (with_palette([[9, 0, 0], [0, 9, 0], [0, 0, 9], [9, 9, 9]]), ROWS // 85),
}


@pytest.mark.parametrize("kind", IMAGES)
@pytest.mark.parametrize("name", FORMATS)
def test_the_top_row_is_the_largest_y(tmp_path, name, kind):
    image, rows = IMAGES[kind]
    image.copy().save(tmp_path / name, **FORMATS[name])
    field = read_field(tmp_path / name)
    assert (field.shape, field.axes) == ((3, 2), (0, 1))
    assert_array_equal(field.read(), rows[::-1])


@pytest.mark.parametrize(("colour_type", "samples"), [(2, "ggg"), (4, "ga"), (6, "ggga")])
def test_16_bit_png_with_several_samples_keeps_its_low_bytes(tmp_path, colour_type, samples):
    pixels = np.stack([DEEP if s == "g" else np.full_like(DEEP, 65535) for s in samples], axis=-1)
    chunks = [
        b"IHDR" + struct.pack(">IIBB3x", 3, 2, 16, colour_type),
        b"IDAT" + zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)),
        b"IEND",
    ]
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    assert_array_equal(read_field(tmp_path / "a.png").read(), DEEP[::-1])


@pytest.mark.parametrize("compression", ["raw", "group4"])
@pytest.mark.parametrize("photometric", [0, 1])
def test_white_is_1_or_255_in_a_1_bit_image(tmp_path, compression, photometric):
    image = Image.fromarray(ROWS > 100)
    image.save(tmp_path / "a.tif", compression=compression, tiffinfo={262: photometric})
    for phases in ("0=3,1=7", "0=3,255=7"):
        field = read_field(tmp_path / "a.tif", phases=phases)
        assert_array_equal(field.read(), np.where(ROWS > 100, 7, 3)[::-1])


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u1", {}),
        ("u2", {"byteorder": ">", "bigtiff": True}),
        ("f4", {"compression": "zlib"}),
        ("f8", {"tile": (16, 16)}),
        ("u2", {"imagej": True, "truncate": True}),
    ],
)
def test_pages_run_along_z(tmp_path, dtype, options):
    tifffile.imwrite(tmp_path / "a.tif", PAGES.astype(dtype), **options)
    assert_array_equal(read_field(tmp_path / "a.tif").read(), PAGES[:, ::-1])
    assert_array_equal(read_field(tmp_path / "a.tif", window="z=1,y=:2").read(), PAGES[1, :2:-1])


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "packbits"])
def test_pages_written_one_by_one(tmp_path, compression):
    first, *rest = map(Image.fromarray, PAGES)
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest, compression=compression)
    assert_array_equal(read_field(tmp_path / "a.tif").read(), PAGES[:, ::-1])


@pytest.mark.parametrize("name", FORMATS)
def test_colour_needs_a_channel_and_transparency_is_refused(tmp_path, name):
    Image.fromarray(np.dstack([ROWS, ROWS // 2, ROWS])).save(tmp_path / name, **FORMATS[name])
    with pytest.raises(InputError, match="colour, first in row 0, column 1"):
        read_field(tmp_path / name)
    assert_array_equal(read_field(tmp_path / name, field="green").read(), ROWS[::-1] // 2)
    Image.fromarray(np.dstack([ROWS] * 4)).save(tmp_path / name, **FORMATS[name])
    with pytest.raises(InputError, match="transparent"):
        read_field(tmp_path / name)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_stack_that_is_cut_anywhere_does_not_lose_pages_silently(tmp_path, compression):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, PAGES, compression=compression)
    whole = path.read_bytes()
    refused = 0
    for length in range(1, len(whole), 7):
        path.write_bytes(whole[:length])
        try:
            assert_array_equal(read_field(path).read(), PAGES[:, ::-1])
        except InputError:
            refused += 1
    assert refused > len(whole) // 10


def test_stacks_that_are_no_volume(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, ROWS)
    tifffile.imwrite(path, ROWS.T, append=True)
    with pytest.raises(InputError, match=r"page 1 .* differs"):
        read_field(path)
    tifffile.imwrite(path, np.stack([PAGES, PAGES]), imagej=True, metadata={"axes": "ZCYX"})
    with pytest.raises(InputError, match="channels"):
        read_field(path)
    tifffile.imwrite(path, ROWS, extratags=[(274, "H", 1, 3)])
    with pytest.raises(InputError, match="Orientation"):
        read_field(path)
