"""The C kernels: their sources, their signatures, and the BLAS routines that they call."""

from pathlib import Path

_FILES = ("dissection.c", "network.c", "scatter.c", "tiles_avx2.c", "tiles_avx512.c")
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
    "network_flows": "v ipppppp",
    "network_sweep": "v ippppppip",
    "network_restrict": "v ipppppppp",
    "network_pair": "i ipppppipp",
    "network_merge": "i ipppppiipppp",
}
ROUTINES = ("dpotrf", "dtrsm", "dsyrk", "dgemm")
