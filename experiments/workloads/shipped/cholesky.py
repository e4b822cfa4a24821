"""The tiled Cholesky factorisation A = L Lᵀ, on BLAS and LAPACK.

It uses public names alone, so a copy of this file is a good start for a workload of your own.
Tile (i, j) is the contiguous matrix `tiles[i, j]`, and only those with j <= i are used. BLAS reads
a tile by columns, and so sees its transpose: what is lower here is "U" there.
"""

from typing import Any

import numpy as np

from experiments import Workload
from schedulers import Scheduler, TaskGraph, blas


def potrf(a: np.ndarray) -> None:
    """Replace the lower triangle of a diagonal tile by its factor."""
    info = np.zeros(1, np.int32)
    blas("dpotrf", "U", len(a), a, a.strides[0] // 8, info)
    if info[0]:
        raise ValueError("the matrix is not positive definite")


def trsm(factor: np.ndarray, a: np.ndarray) -> None:
    """Replace a by a factor⁻ᵀ."""
    step = a.strides[0] // 8
    blas("dtrsm", "L", "U", "T", "N", len(factor), len(a), 1.0, factor, step, a, step)


def syrk(left: np.ndarray, a: np.ndarray) -> None:
    """Subtract left leftᵀ from the lower triangle of a."""
    step = left.shape[1]
    blas("dsyrk", "U", "T", len(a), step, -1.0, left, step, 1.0, a, step)


def gemm(left: np.ndarray, right: np.ndarray, a: np.ndarray) -> None:
    """Subtract left rightᵀ from a."""
    step = len(right)
    blas("dgemm", "T", "N", step, len(a), step, -1.0, right, step, left, step, 1.0, a, step)


class Cholesky(Workload):
    """Factor a symmetric positive definite matrix of order `n`, in square tiles of order `tile`."""

    n: int = 4096
    tile: int = 256

    def __post_init__(self) -> None:
        if min(self.n, self.tile) < 1:
            raise ValueError(f"n and tile must be at least 1, not {self.n} and {self.tile}")
        self.side = min(self.tile, self.n)
        self.count = -(-self.n // self.side)  # of tiles in a row. The last ones may be smaller
        self.sizes = [min(self.side, self.n - i * self.side) for i in range(self.count)]

    def load(self) -> None:
        """Draw entries between -1 and 1. A diagonal of 2 + 4√n is well beyond their eigenvalues."""
        random = np.random.default_rng(0)
        self.matrix = np.zeros((self.count, self.count, self.side, self.side))
        for i, size in enumerate(self.sizes):
            self.matrix[i, : i + 1, :size] = random.uniform(-1, 1, (i + 1, size, self.side))
            self.matrix[i, i] = np.tril(self.matrix[i, i])
            np.fill_diagonal(self.matrix[i, i, :size], 2 + 4 * self.n**0.5)

    def prepare(self, scheduler: Scheduler) -> None:
        self.tiles = scheduler.allocate(self.matrix.size, float).reshape(self.matrix.shape)
        self.graph = graph = TaskGraph("cholesky")
        rows = np.indices((self.count, self.count))[0]
        a = graph.array(self.tiles, "tiles", homes=rows)  # a row of tiles shares a NUMA node
        for i in range(self.count):
            self.tiles[i, : i + 1] = self.matrix[i, : i + 1]
        for k, last in enumerate(self.sizes):
            graph.add(potrf, a.write[k, k, :last], cost=1)
            below = list(enumerate(self.sizes))[k + 1 :]
            for i, size in below:
                graph.add(trsm, a.read[k, k], a.write[i, k, :size], cost=3)
            for i, size in below:
                graph.add(syrk, a.read[i, k, :size], a.write[i, i, :size], cost=3)
                for j in range(k + 1, i):
                    graph.add(gemm, a.read[i, k, :size], a.read[j, k], a.write[i, j, :size], cost=6)

    def run(self, scheduler: Scheduler) -> None:
        self.graph.run(scheduler)

    def residual(self) -> float:
        """Return ‖A X - L Lᵀ X‖ / ‖A X‖ for four random vectors X, which costs O(n²)."""
        x = np.random.default_rng().standard_normal((self.count, self.side, 4))
        x[-1, self.sizes[-1] :] = 0
        exact = _times(self.matrix, x) + _times(self.matrix, x, transposed=True)
        exact -= np.einsum("iikk->ik", self.matrix)[..., None] * x
        factored = _times(self.tiles, _times(self.tiles, x, transposed=True))
        return float(np.linalg.norm(exact - factored) / np.linalg.norm(exact))

    def check(self) -> bool:
        return bool(self.residual() <= (16 + self.n) * np.finfo(float).eps)

    def forecast(self, facts: Any, copies: int = 1) -> Any:
        """Guess 40 GFLOP/s and 10 µs for each task. The upper tiles are never touched."""
        seconds = self.n**3 / 3 / 40e9 + self.count**3 / 6 * 10e-6
        memory = 8 * self.count * (self.count + 1) * self.side**2
        return super().forecast(facts)._replace(seconds=seconds, memory=memory)


def _times(tiles: np.ndarray, x: np.ndarray, transposed: bool = False) -> np.ndarray:
    """Return the product of the lower tiles, or of their transpose, with vectors [tile, row, k]."""
    result = np.zeros_like(x)
    for i in range(len(tiles)):
        if transposed:
            result[: i + 1] += tiles[i, : i + 1].transpose(0, 2, 1) @ x[i]
        else:
            result[i] = (tiles[i, : i + 1] @ x[: i + 1]).sum(axis=0)
    return result
