"""The C kernels: their sources, their signatures, and the BLAS routines that they call."""

from pathlib import Path

_FILES = ("dissection.c", "network.c", "scatter.c", "tiles_avx2.c", "tiles_avx512.c", "voxels.c")
SOURCES = [Path(__file__).with_name(name) for name in _FILES]
HEADERS = [Path(__file__).with_name("tiles.h")]
# Result, then arguments: p is a pointer, i an int, d a double, v nothing.
# A null or negative result means that memory has run out.
SIGNATURES = {
    "use_blas": "v p",
    "supported_tiles": "i ",
    "use_tiles": "v i",
    "analyse": "p iiippipiipp",
    "release": "v p",
    "factorise_blocks": "i ppppp",
    "factorise_sparse": "i ppppppp",
    "factorise_upper": "i ppppppp",
    "symmetrise": "v ipp",
    "sweep": "v pippip",
    "add_at": "v iippppi",
    "intersect_sets": "v ipppppp",
    "transfer": "i pipppippd",
    "multiply_pieces": "v piippippp",
    "add_panel": "i iipppppp",
    "network_flows": "v ppp",
    "network_sweep": "v pppip",
    "network_restrict": "v ppppp",
    "network_prolong": "v pppp",
    "network_put": "v ppp",
    "network_take": "v ppp",
    "network_sums": "v pdp",
    "network_parts": "i pip",
    "network_pair": "i ppipp",
    "network_merge": "i ppiipppp",
    "element_forces": "v iipppp",
    "brick_forces": "i iipipppippp",
}
ROUTINES = ("dpotrf", "dtrsm", "dsyrk", "dgemm")
