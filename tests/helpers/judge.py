"""The fine problem on a uniform grid in extended precision. It shares no code with lod-hpc."""

from itertools import product

import numpy as np
from scipy.sparse import coo_array

LONG = np.longdouble


class Judge:
    """`values` is A as [z, y, x, axis, axis]. With `triangles`, squares are cut as Firedrake's."""

    def __init__(self, values, size, triangles=False):
        self.cells = np.array(values.shape[:-2][::-1])
        dimension, self.widths = len(self.cells), np.array(size, LONG) / self.cells
        self.numbers = np.arange(np.prod(self.cells + 1)).reshape((self.cells + 1)[::-1])
        self.nodes = np.indices(self.numbers.shape).reshape(dimension, -1)[::-1].T * self.widths
        corners = [corner[::-1] for corner in product((0, 1), repeat=dimension)]
        self.corners = np.stack(
            [
                self.numbers[
                    tuple(slice(c, n + c) for c, n in zip(one, self.cells, strict=True))[::-1]
                ].ravel()
                for one in corners
            ],
            axis=1,
        )
        if triangles:
            slopes = np.array(
                [[[-1, 1, 0, 0], [-1, 0, 1, 0]], [[0, 0, -1, 1], [0, -1, 0, 1]]], LONG
            )
            self.shares = np.array([1, 2, 2, 1], LONG) / 6
            self.products = np.array([[2, 1, 1, 0], [1, 4, 2, 1], [1, 2, 4, 1], [0, 1, 1, 2]]) / 24
        else:
            gauss = (1 + np.array([-1, 1], LONG) / np.sqrt(LONG(3))) / 2
            hats = np.array(
                [np.where(corners, p, 1 - np.array(p)) for p in product(gauss, repeat=dimension)]
            )
            others = hats.prod(axis=2, keepdims=True) / hats
            slopes = (others * np.where(corners, 1, -1)).swapaxes(1, 2)
            self.shares = np.full(len(corners), 1 / LONG(len(corners)))
            self.products = hats.prod(axis=2).T @ hats.prod(axis=2) / len(corners)
        self.slopes = slopes / self.widths[:, None]  # [point, axis, corner]
        self.values = values.reshape(-1, dimension, dimension) * (self.widths.prod() / len(slopes))

    def load(self, source):
        """Of a source that is constant in each cell."""
        return self._sum(np.outer(np.ravel(source) * self.widths.prod(), self.shares))

    def side(self, name):
        axis = "xyz".index(name[0])
        return np.flatnonzero(self.nodes[:, axis] == getattr(self.nodes[:, axis], name[1:])())

    def side_load(self, name):
        """Of a unit flux."""
        load, nodes = np.zeros(len(self.nodes), LONG), self.side(name)
        load[nodes] = 1
        for axis in set(range(len(self.cells))) - {"xyz".index(name[0])}:
            is_end = np.isin(
                nodes, [*self.side("xyz"[axis] + "min"), *self.side("xyz"[axis] + "max")]
            )
            load[nodes] *= self.widths[axis] / (1 + is_end)
        return load

    def stiffness(self):
        """The dense matrix on all nodes."""
        return self._matrix(np.einsum("pia,cij,pjb->cab", self.slopes, self.values, self.slopes))

    def mass(self, density=1.0):
        """Likewise, for a density that is constant in each cell."""
        weights = np.broadcast_to(np.ravel(density) * self.widths.prod(), len(self.corners))
        return self._matrix(np.multiply.outer(weights, self.products))

    def side_mass(self, name, weights=1.0):
        """The mass matrix of a side, with the `weights` of the cells behind it."""
        axis, local = "xyz".index(name[0]), np.ones((1, 1))
        for other, width in enumerate(self.widths):
            end = np.diag([name[1:] == "min", name[1:] == "max"])
            local = np.kron(end if other == axis else width / 6 * np.array([[2, 1], [1, 2]]), local)
        is_behind = np.isin(self.corners, self.side(name)).any(axis=1)
        return self._matrix(np.multiply.outer(np.ravel(weights) * is_behind, local))

    def energy(self, nodal):
        slopes = self._gradients(nodal)
        return float(np.einsum("cpi,cij,cpj->", slopes, self.values, slopes))

    def solve(self, load, given):
        """`given` is NaN at the free nodes. The matrix only preconditions, so digits stay."""
        free = np.isnan(given)
        free[0] &= not free.all()
        matrix = self.stiffness()[free][:, free]
        band = np.ptp(self.corners[0]) + 1
        for k in range(len(matrix)):
            below = slice(k + 1, k + band)
            matrix[below, below] -= np.outer(matrix[below, k], matrix[k, below] / matrix[k, k])
        nodal = np.nan_to_num(given).astype(LONG)
        for _ in range(8):
            fluxes = np.einsum("cij,cpj->cpi", self.values, self._gradients(nodal))
            step = (load - self._sum(np.einsum("cpi,pia->ca", fluxes, self.slopes)))[free]
            for k in range(len(step)):
                step[k + 1 : k + band] -= matrix[k + 1 : k + band, k] * (step[k] / matrix[k, k])
            for k in reversed(range(len(step))):
                step[k] = (step[k] - matrix[k, k + 1 : k + band] @ step[k + 1 : k + band]) / matrix[
                    k, k
                ]
            nodal[free] += step
        return nodal

    def _matrix(self, local):
        rows, columns = np.broadcast_arrays(self.corners[:, :, None], self.corners[:, None, :])
        return coo_array((local.ravel(), (rows.ravel(), columns.ravel()))).toarray()

    def _gradients(self, nodal):
        at_corners = np.asarray(nodal, LONG)[self.corners]
        return np.einsum("pia,ca->cpi", self.slopes, at_corners - at_corners[:, :1])

    def _sum(self, by_corner):
        total = np.zeros(len(self.nodes), LONG)
        np.add.at(total, self.corners, by_corner)
        return total
