"""What tells the problem of a checkpoint from others, on any processor and any number of ranks.

Formulas round differently on different processors, so real numbers are not hashed. They are
sketched: summed with pseudo-random weights, which lets round-off cancel but not a real change.
"""

import hashlib
import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lod_hpc.geometry.box_mesh import BoxMesh
from lod_hpc.offline.plan import Plan
from lod_hpc.support.arrays import Floats
from lod_hpc.support.choices import AXES

Identity = dict[str, Any]
_SUMS = 4
# The root mean square of the relative differences that count as round-off.
_ROUND_OFF = 1e-11


def identify(plan: Plan) -> Identity:
    """All that the patch solutions depend on, in values that JSON can hold. Collective."""
    domain, slow = plan.domain, plan.slow_modes
    mesh, sides = domain.mesh, domain.boundary.sides
    if isinstance(mesh, BoxMesh):
        cells, fixed = _digest(mesh.coarse, mesh.fine), " ".join(sides)
        axes = mesh.edges
    else:
        cells = _digest(mesh.cells, *(lattice.counts for lattice in mesh.lattices))
        fixed = _digest([len(facets) for facets in sides.values()], *sides.values())
        axes = list(mesh.vertices.T)
    places = [np.append((x - x.min()) / np.ptp(x), np.log(np.ptp(x))) for x in axes]
    with domain.ranks.together():
        own = _sketch((number, _relative(a)) for number, a in domain.floored.items())
        masses = slow and _sketch((n, np.log(slow.cut * slow.densities[n])) for n in domain.owned)
    return {
        **_parameters(plan),
        "mesh": cells,
        "coordinates": _sketch(enumerate(places)),
        "periodic": ",".join(compress(AXES, mesh.periodic)) or None,
        "dirichlet_sides": fixed,
        "coefficient": domain.ranks.sum(own).tolist(),
        "slow_modes": masses and domain.ranks.sum(masses).tolist(),
        **_mass_terms(plan),
    }


def extensions(plan: Plan) -> list[str]:
    """What the plan has that stored spaces of version 1 and checkpoints of version 2 cannot hold.

    A file without any of these keeps that version, so that earlier releases still read it.
    """
    present = {
        "method": not plan.scheme.is_dual,
        "polynomials": plan.domain.polynomials.is_reduced,
        "reaction": plan.domain.terms.has_reaction,
        "robin": bool(plan.domain.terms.sides),
        "periodic": any(plan.domain.mesh.periodic),
    }
    return [name for name, is_present in present.items() if is_present]


def identify_as_version_1(plan: Plan) -> Identity:
    """The hashes by which format 1 knows its problem, complete on rank 0. Collective."""
    domain, mesh, boundary = plan.domain, plan.domain.mesh, plan.domain.boundary
    own = bytes.fromhex("".join(map(_digest, domain.coefficients.values())))
    if (digests := domain.ranks.comm.gather(own)) is None:
        return {}
    counts = [lattice.counts for lattice in mesh.lattices]
    return {
        **_parameters(plan),
        "mesh": _digest(mesh.vertices, mesh.cells, *counts, *getattr(mesh, "edges", ())),
        "dirichlet_sides": _digest(*boundary.sides.values(), boundary.fixed),
        "coefficient": hashlib.sha256(b"".join(digests)).hexdigest(),
        "slow_modes": plan.slow_modes and plan.slow_modes.cut,  # which that format never has
        **dict.fromkeys(extensions(plan), True),  # nor these
    }


def differences(ours: Identity, stored: Mapping[str, Any]) -> list[str]:
    """The names of the parts in which two problems differ."""
    return [name for name, value in ours.items() if not _agree(value, stored.get(name))]


def _agree(ours: object, theirs: object) -> bool:
    if not (isinstance(ours, list) and isinstance(theirs, list) and len(ours) == len(theirs)):
        return ours == theirs
    return all(
        isinstance(other, float | int) and abs(one - other) <= _ROUND_OFF * math.sqrt(ours[0])
        for one, other in zip(ours, theirs, strict=True)
    )


def _parameters(plan: Plan) -> Identity:
    return {
        "degree": int(plan.degree),
        "oversampling": "ideal" if plan.oversampling == "ideal" else int(plan.oversampling),
        "polynomials": "total" if plan.domain.polynomials.is_reduced else None,
        "method": plan.method,
        "revision": plan.asked.revision if plan.asked.revision > 1 else None,
    }


def _mass_terms(plan: Plan) -> Identity:
    """Sketches of the reaction and of the Robin coefficient, or None for zero. Collective."""
    sketches, terms = {}, plan.domain.terms
    for name, parts in {"reaction": terms.reaction, "robin": terms.robin}.items():
        # The logarithms are shifted, so that neither a 1 nor a 0 counts as a value that is absent.
        logarithms = ((n, 1000 + np.log(a.clip(1e-300))) for n, a in parts.items() if a.any())
        total = plan.domain.ranks.sum(_sketch(logarithms)).tolist()
        sketches[name] = total if total[0] else None
    return sketches


def _relative(coefficient: Floats) -> Floats:
    """Numbers that change by as much as A changes relative to itself."""
    if coefficient.ndim < 3:
        return np.log(coefficient)
    roots = np.sqrt(np.einsum("cii->ci", coefficient))
    scaled = coefficient / roots[:, :, None] / roots[:, None, :]
    return scaled + 2 * np.log(roots)[:, :, None] * np.eye(roots.shape[1])


def _sketch(numbered: Iterable[tuple[int, Floats]]) -> list[float]:
    """The count of all values, then their weighted sums. Sketches of different arrays add up."""
    numbers, count, sums = [], 0, []
    for number, values in numbered:
        numbers.append(number)
        count += values.size
        sums.append(_inner_weights(values.size) @ values.ravel())
    terms = _weights(2 * np.array(numbers, np.uint64) + 1) * np.reshape(sums, (-1, _SUMS)).T
    return [count, *map(math.fsum, terms)]


@lru_cache(maxsize=8)
def _inner_weights(size: int) -> Floats:
    return _weights(2 * np.arange(size, dtype=np.uint64))


def _weights(keys: np.ndarray) -> Floats:
    """[sum, key], of either sign and 0.5 to 1.5 in size.

    They are part of the format, so they come from SplitMix64: NumPy's generators may change.
    """
    bits = (_SUMS * keys + np.arange(1, _SUMS + 1, dtype=np.uint64)[:, None]) * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> shift)) * factor
    uniform = (bits >> 11) / 2.0**52 - 1
    return uniform + np.copysign(0.5, uniform)


def _digest(*arrays: ArrayLike) -> str:
    return hashlib.sha256(b"".join(np.asarray(a, "<f8").tobytes() for a in arrays)).hexdigest()
