import gzip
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
    (tmp_path / "a.gz").write_bytes(gzip.compress((tmp_path / "a.tif").read_bytes()))
    assert_array_equal(read_field(tmp_path / "a.gz").read(), PAGES[:, ::-1])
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


HYPERSTACK = np.arange(2 * 3 * 2 * 30, dtype=np.uint16).reshape(2, 3, 2, 5, 6)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True},
        {"imagej": True, "truncate": True},
        {"ome": True},
        {"ome": True, "compression": "zlib"},
        {},
    ],
    ids=str,
)
def test_field_picks_a_channel_and_a_time(tmp_path, options):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, HYPERSTACK, metadata={"axes": "TZCYX"}, **options)
    for field in (None, "0", "time=2,channel=0"):
        with pytest.raises(InputError, match=r"2 times and 2 channels.*--field time=0,channel=0"):
            read_field(path, field=field)
    for field in ("channel=0,time=1", "t1,c0", "1,0"):
        assert_array_equal(read_field(path, field=field).read(), HYPERSTACK[1, :, 0, ::-1])


def test_other_axes_are_not_flattened(tmp_path):
    path, volumes = tmp_path / "a.tif", HYPERSTACK[:, :, 0]
    channels = {"axes": "CZYX", "Channel": {"Name": ["Pore", "Grain"]}}
    for options, field in (({}, "1"), ({"ome": True, "metadata": channels}, "grain")):
        tifffile.imwrite(path, volumes, photometric="minisblack", **options)
        with pytest.raises(InputError, match="not slices"):
            read_field(path)
        assert_array_equal(read_field(path, field=field).read(), volumes[1, :, ::-1])
    tifffile.imwrite(
        path, np.moveaxis(volumes, 0, -1), photometric="minisblack", planarconfig="contig"
    )
    assert_array_equal(read_field(path, field="1").read(), volumes[1, :, ::-1])
    with tifffile.TiffWriter(path, ome=True) as writer:
        for volume in volumes:
            writer.write(volume, photometric="minisblack", metadata={"axes": "ZYX"})
    assert_array_equal(read_field(path, field="image=1").read(), volumes[1, :, ::-1])


def test_slices_that_tifffile_was_not_told_about(tmp_path):
    path, volume = tmp_path / "a.tif", HYPERSTACK.reshape(12, 5, 6)
    tifffile.imwrite(path, volume, imagej=True)
    assert "read as slices" in read_field(path).notices[0]
    for name in ("a.tif", "appended.tif"):
        for block in (volume[0], volume[1:7], volume[7:]) * (name != "a.tif"):
            tifffile.imwrite(tmp_path / name, block, append=True)
        assert_array_equal(read_field(tmp_path / name).read(), volume[:, ::-1])


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"resolution": (72, 72)}, (3, 2.5, 1)),
        ({"resolution": (0, 0)}, (3, 2.5, 1)),
        ({"resolution": (28.346, 28.346), "resolutionunit": "centimeter"}, (3, 2.5, 1)),
        ({"resolution": (2, 4)}, (3, 1.25, 1)),
        ({"imagej": True, "resolution": (2, 2), "metadata": {"unit": "um"}}, (3, 2.5, 2)),
        (
            {"imagej": True, "metadata": {"unit": "um", "zunit": "nm", "spacing": 250}},
            (6, 5, 0.5),
        ),
        ({"ome": True, "metadata": {"PhysicalSizeX": 2, "PhysicalSizeY": 1}}, (12, 5, 4)),
        (
            {
                "ome": True,
                "metadata": {"PhysicalSizeX": 2, "PhysicalSizeY": 1, "PhysicalSizeYUnit": "mm"},
            },
            (12, 5000, 4),
        ),
    ],
)
def test_voxel_sizes(tmp_path, options, size):
    metadata = {"axes": "ZYX", **options.get("metadata", {})}
    tifffile.imwrite(tmp_path / "a.tif", PAGES, **options | {"metadata": metadata})
    assert read_field(tmp_path / "a.tif").size == pytest.approx(size)


@pytest.mark.parametrize(("dpi", "size"), [((96, 96), (1.5, 1)), ((127, 254), (3, 1))])
def test_the_resolution_of_a_png_gives_only_the_shape_of_a_pixel(tmp_path, dpi, size):
    Image.fromarray(ROWS).save(tmp_path / "a.png", dpi=dpi)
    assert read_field(tmp_path / "a.png").size == pytest.approx(size)


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"metadata": None}], ids=str)
def test_a_mask_from_tifffile_reads_as_it_was_written(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", PAGES > 40, **options)
    field = read_field(tmp_path / "a.tif", phases="0:127=3,128:255=7")
    assert_array_equal(field.read(), np.where(PAGES > 40, 7, 3)[:, ::-1])


def test_an_ome_stack_in_several_files(tmp_path):
    links = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.tif">urn:uuid:{z}'
        "</UUID></TiffData>"
        for z in range(2)
    )
    for z, page in enumerate(PAGES):
        description = (
            f'<?xml version="1.0"?><OME xmlns="urn:ome" UUID="urn:uuid:{z}"><Image><Pixels '
            'DimensionOrder="XYZCT" Type="uint8" SizeX="6" SizeY="5" SizeZ="2" SizeC="1" '
            f'SizeT="1">{links}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"z{z}.tif", page, description=description, metadata=None)
    for path in (tmp_path / "z0.tif", tmp_path / "z1.tif", tmp_path):
        assert_array_equal(read_field(path).read(), PAGES[:, ::-1])
    (tmp_path / "z1.tif").unlink()
    with pytest.raises(InputError, match="2 images and has 1"):
        read_field(tmp_path / "z0.tif")


def test_folders_of_slices(tmp_path):
    for number, page in zip((9, 10), PAGES, strict=True):
        tifffile.imwrite(tmp_path / f"core2_{number}.tif", page, resolution=(2, 2))
        tifffile.imwrite(tmp_path / f"part{number}.tif", PAGES + number)
    (tmp_path / "notes.txt").write_text("scanned twice")
    with pytest.raises(InputError, match=r"part10\.tif, core2_10\.tif.*pattern"):
        read_field(tmp_path)
    field = read_field(tmp_path / "core*")
    assert_array_equal(field.read(), PAGES[:, ::-1])
    assert field.size == (3, 2.5, 1)
    parts = np.concatenate([PAGES + 9, PAGES + 10])
    assert_array_equal(read_field(tmp_path / "part*.tif").read(), parts[:, ::-1])
    tifffile.imwrite(tmp_path / "core2_12.tif", PAGES[0].T, resolution=(2, 2))
    field = read_field(tmp_path / "core*")
    assert "missing after core2_10.tif" in field.notices[-2]
    with pytest.raises(InputError, match=r"core2_12\.tif has 5x6x1 .* alike"):
        field.read()
    with pytest.raises(InputError, match="no PNG or TIFF"):
        read_field(tmp_path / "absent*")
