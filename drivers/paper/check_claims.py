"""Check the paper's claims against the tables of a full-size sweep, and fail if one is false.

A claim that holds only in part is checked where it holds, and so is its exception.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from pathlib import Path

import numpy as np
from localisation_error import localisation_errors
from sweep.errors import Errors
from sweep.plan import DEGREES, FULL, IDEAL, Oversampling
from sweep.store import Store

# An ℓ suffices on a mesh where its error is at most this multiple of the ideal method's.
SUFFICES = 1.25
# An error has deteriorated once it is this multiple of its least on coarser meshes.
DETERIORATED = 2.0


@dataclass(frozen=True)
class Claim:
    """It holds if each `measured` number lies strictly between `least` and `most`."""

    statement: str
    measured: dict[str, float]
    least: float = -inf
    most: float = inf

    @property
    def holds(self) -> bool:
        return all(self.least < number < self.most for number in self.measured.values())

    def __str__(self) -> str:
        numbers = ", ".join(f"{case}: {number:.3g}" for case, number in self.measured.items())
        verdict = "holds" if self.holds else "FAILS"
        return f"{verdict}  {self.statement}, in ({self.least:g}, {self.most:g})\n       {numbers}"


def order(errors: Errors, coefficient: str, degree: int, layers: Oversampling, norm: str) -> float:
    """The order between the finest two neighbouring meshes on which ℓ suffices."""
    _, ideal = errors.curve(coefficient, degree, IDEAL, norm=norm)
    own = errors.curve(coefficient, degree, layers, norm=norm)[1][: len(ideal)]
    last = np.logical_and.accumulate(own <= SUFFICES * ideal).sum() - 1
    return float(np.log2(own[last - 1] / own[last]))


def rise(
    errors: Errors, coefficient: str, degree: int, layers: int, method: str, upto: int
) -> float:
    """The largest ratio of an error to the least on coarser meshes, down to H = 1/`upto`.

    Meshes on which every patch is the whole square are left out: nothing is localised there.
    """
    values, meshes = errors.curve(coefficient, degree, layers, method)[1], np.array(FULL.meshes)
    values = values[(meshes > layers + 1) & (meshes <= upto)]
    return float((values[1:] / np.minimum.accumulate(values)[:-1]).max())


def order_claims(errors: Errors) -> Iterator[Claim]:
    for coefficient, norm, gain in ("A1", "energy", 2), ("A1", "l2", 3), ("A2", "energy", 2):
        for layers in FULL.layers[-1], IDEAL:
            orders = {p: order(errors, coefficient, p, layers, norm) for p in DEGREES}
            statement = f"{coefficient}, ℓ = {layers}: the {norm} order less (p + {gain})"
            yield Claim(statement, {f"p={p}": orders[p] - p - gain for p in DEGREES}, -0.5, 0.5)


def stability_claims(errors: Errors) -> Iterator[Claim]:
    def rises(coefficient: str, method: str, upto: int, degrees: tuple[int, ...]) -> dict:
        all_layers = FULL.layers if coefficient == "A1" else FULL.channel_layers
        return {
            f"p={p} ℓ={layers}": rise(errors, coefficient, p, layers, method, upto)
            for p in degrees
            for layers in all_layers
        }

    for name in "A1", "A2":
        stagnates = f"{name}: sp-LOD stagnates; its rise down to H = "
        yield Claim(stagnates + "1/32", rises(name, "splod", 32, DEGREES), most=DETERIORATED)
        yield Claim(stagnates + "1/64", rises(name, "splod", 64, (0, 1)), most=DETERIORATED)
        worst = {f"p={p}": max(rises(name, "splod", 64, (p,)).values()) for p in (2, 3)}
        yield Claim(f"{name}: but for p ≥ 2 it rises at H = 1/64; at worst by", worst, 1)
    rising = rises("A1", "plod", 64, DEGREES)
    yield Claim("A1: p-LOD deteriorates; its rise down to H = 1/64", rising, DETERIORATED)
    gains = {
        f"p={p} ℓ={layers}": errors.curve("A1", p, layers, "plod")[1][-1]
        / errors.curve("A1", p, layers)[1][-1]
        for p in DEGREES
        for layers in FULL.layers
    }
    yield Claim("A1: the error of p-LOD over that of sp-LOD at H = 1/64", gains, 10)


def localisation_claims(errors: Errors) -> Iterator[Claim]:
    table = localisation_errors(errors)
    factors = table[:, :-1] / table[:, 1:]
    mean = np.exp(np.log(factors).mean(axis=1))
    yield Claim("each layer divides the localisation error by at least", by_p(factors.min(1)), 2)
    spread = factors.max(axis=1) / factors.min(axis=1)
    yield Claim("the decay is exponential; largest over least factor", by_p(spread), most=1.25)
    yield Claim("it is faster for larger p; mean factor over that of p - 1", over_lower(mean), 1)
    for layers, column in zip(FULL.layers, table.T, strict=True):
        if layers >= 2:
            statement = f"a larger p helps at ℓ = {layers}; error over that of p - 1"
            yield Claim(statement, over_lower(column), most=1)
    beyond_linear = by_p(table[2:, 0] / table[1:-1, 0], first=2)
    yield Claim("but p > 1 does not help at ℓ = 1; error over that of p - 1", beyond_linear, 1)


def picture_claims(store: Store) -> Iterator[Claim]:
    differences = {
        f"p={row['degree']}": float(row["difference_to_next"]) / float(row["peak"])
        for row in store.read_table("bubbles")
    }
    differences = {f"p={p}": differences[f"p={p}"] for p in DEGREES[::2]}
    yield Claim("the bubbles of p and p + 1 coincide; they differ by", differences, most=1e-12)
    sizes = {
        (row["degree"], row["layer"]): row["largest"] for row in store.read_table("basis_decay")
    }
    far = over_lower(np.array([float(sizes[str(p), "5"]) for p in DEGREES]))
    yield Claim("ideal basis functions: the size in layer 5 over that of p - 1", far, most=1)


def by_p(numbers: np.ndarray, first: int = 0) -> dict[str, float]:
    return {f"p={p}": float(number) for p, number in enumerate(numbers, first)}


def over_lower(numbers: np.ndarray) -> dict[str, float]:
    """For each p from 1 on, its number over that of p − 1."""
    return by_p(numbers[1:] / numbers[:-1], first=1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--results", type=Path, metavar="DIR", default=Path(__file__).parent / "results",
        help="the folder of a sweep; default: the tables that come with the drivers",
    )  # fmt: skip
    store = Store(parser.parse_args().results)
    try:
        errors = Errors(store, FULL)
        claims = [
            *order_claims(errors),
            *stability_claims(errors),
            *localisation_claims(errors),
            *picture_claims(store),
        ]
    except (OSError, LookupError, ValueError) as error:
        parser.error(f"{store.folder} does not hold the tables of a full-size sweep: {error}")
    failed = sum(not claim.holds for claim in claims)
    print(*claims, f"{len(claims) - failed} of {len(claims)} claims hold", sep="\n")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
