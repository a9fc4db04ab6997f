"""What one more source costs in a built space, in seconds, as JSON.

usage: online.py COEFFICIENT.npy FINE COARSE DEGREE OVERSAMPLING
"""

import json
import sys
import timeit

import numpy as np

import lod_hpc


def main(path: str, *numbers: str) -> None:
    fine, coarse, degree, layers = map(int, numbers)
    space = lod_hpc.MultiscaleSpace(
        lod_hpc.Box(coarse, fine=fine), path, None, degree, layers, "splod"
    )
    moments = space.moments("1 + x*y")
    batch = np.stack([moments] * 100)
    ways = {
        "fine_solution": lambda: space.solve("1 + x*y").array(),
        "projected_load": lambda: space.solve("1 + x*y", projected_load=True),
        "moments": lambda: space.solve_moments(moments),
        "hundred_moments": lambda: space.solve_moments(batch),
    }
    print(
        json.dumps(
            {name: min(timeit.repeat(way, number=1, repeat=3)) for name, way in ways.items()}
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
