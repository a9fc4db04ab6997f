"""What abrupt data puts into the modes that a space lacks. No later residual shows it."""

import math
from collections.abc import Callable, Sequence

from lod_hpc.applications.transient.motion import Motion
from lod_hpc.fine.function import FineFunction
from lod_hpc.support.arrays import Floats

# From a time to about a(e, e) then, for that part e of the error.
Unseen = Callable[[float], float]
_INVERSE_ITERATIONS = 3


def nothing_unseen(time: float) -> float:
    """On the fine mesh, or once it has all decayed."""
    return 0.0


def lingering(motion: Motion, lost: FineFunction) -> Unseen:
    """For heat, from the part of the initial value that the space has `lost`. Collective.

    Inverse iteration outside the space brings out its slower and slower parts. Each is taken for
    one mode, which decays at its own rate.
    """
    pencil, modes = motion.pencil, []
    for _ in range(_INVERSE_ITERATIONS):
        lost = pencil.correction(pencil.mass @ lost)
        lost -= pencil.expand(pencil.project(lost))
        energy, mass = (form.gram([lost]).item() for form in (pencil.stiffness, pencil.mass))
        if not min(energy, mass) > 0:
            break
        rate = energy / mass
        lost = rate * lost
        modes.append((energy * rate**2, rate))
    return lambda time: max((e * math.exp(-2 * rate * time) for e, rate in modes), default=0.0)


def vibration(motion: Motion, starts: Sequence[FineFunction], state: Sequence[Floats]) -> Unseen:
    """For a wave, from u and ∂ₜu at t = 0 and the `state` y, y′, y″ there. Collective.

    What the start and the data's jumps leave out vibrates for ever, half of it in a(e, e).
    """
    pencil = motion.pencil
    potential = pencil.stiffness.gram([starts[0] - motion.frame(0.0, state[0], state[2]).function])
    kinetic = pencil.mass.gram([starts[1] - motion.function(0.0, state[1], 1)])
    shocks = [(0.0, (potential + kinetic).item())]
    for term, response in zip(motion.forcing.terms, motion.responses, strict=True):
        if len(term.jumps) and response.part is not None:
            energy = pencil.stiffness.gram([response.part]).item()
            shocks += [(time, height**2 * energy) for time, height in term.jumps]
    return lambda time: sum(energy for since, energy in shocks if since <= time) / 2
