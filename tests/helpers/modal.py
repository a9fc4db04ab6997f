"""Heat and waves on the fine mesh, exact in time by the eigenvectors. It uses no lod-hpc."""

import numpy as np
from scipy.linalg import eigh


class Modal:
    """M u⁽ᵏ⁾ + K u = Σ g(t) b for dense matrices on all nodes, of which some are `fixed`."""

    def __init__(self, stiffness, mass, fixed):
        self.stiffness, self.mass, self._free = stiffness.astype(float), mass.astype(float), ~fixed
        inner = np.ix_(self._free, self._free)
        rates, modes = eigh(self.stiffness[inner], self.mass[inner])
        self.rates, self.modes = rates.clip(0), np.zeros((len(fixed), len(rates)))
        self.modes[self._free] = modes
        if not fixed.any() and self.stiffness.sum() < 1e-12 * np.abs(self.stiffness).sum():
            self.rates[0] = 0

    def solve(self, times, starts, terms=(), breaks=()):
        """u at the `times`, from the loads (ρu, v) of u(0) and perhaps ∂ₜu(0).

        A term is g, its load b, and its values at the fixed nodes. Between the `breaks`, g must be
        smooth: it is taken as linear on 2,000 intervals, and on 50 more between any two breaks.
        """
        end, is_wave = times[-1], len(starts) == 2
        cuts = np.union1d([0, end], [time for time in breaks if time < end])
        knots = np.union1d(np.linspace(cuts[:-1], cuts[1:], 51), np.linspace(0, end, 2001))
        knots = np.union1d(knots, times)
        parts = [held - self.modes @ (self.modes.T @ (self.mass @ held)) for _, _, held in terms]
        loads = [
            (b - self.stiffness @ z) @ self.modes for (_, b, _), z in zip(terms, parts, strict=True)
        ]
        loads, steps = (
            np.reshape(loads, (len(terms), -1 if terms else len(self.rates))),
            np.diff(knots),
        )
        first, last = (
            np.reshape(
                [g(knots[:-1] + share * steps) for g, _, _ in terms], (len(terms), len(steps))
            ).T
            for share in (1e-6, 1 - 1e-6)
        )
        # q′ = exponent × q + load, where a wave's q is ∂ₜu + iωu.
        pitches = np.sqrt(self.rates).clip(1e-5 / end)
        exponents = 1j * pitches if is_wave else -self.rates
        shares = [np.asarray(start, float) @ self.modes for start in starts]
        state = shares[1] + 1j * pitches * shares[0] if is_wave else shares[0]
        states = [state]
        for step, before, after in zip(steps, first, last, strict=True):
            z = exponents * step
            is_small = abs(z) < 1e-3
            safe = np.where(is_small, 1, z)
            second = np.where(
                is_small, 1 / 2 + z / 6 + z * z / 24, (np.expm1(safe) - safe) / safe**2
            )
            first_order = 1 + z * second
            gain = first_order * (before @ loads) + second * ((after - before) @ loads)
            states.append(state := (1 + z * first_order) * state + step * gain)
        found = np.array(states)[np.searchsorted(knots, times)]
        values = (found.imag / pitches if is_wave else found) @ self.modes.T
        early = np.asarray(times) * (1 - 1e-12)
        return values + sum(
            np.outer(g(early), z) for (g, _, _), z in zip(terms, parts, strict=True)
        )

    def distance(self, found, exact):
        """The relative error in energy."""
        error, exact = np.ravel(found) - exact, exact - exact.mean() * (self.rates[0] == 0)
        return np.sqrt(abs(error @ self.stiffness @ error / (exact @ self.stiffness @ exact)))
