"""How time and memory grow with points and triangles, at degree 4, and a model of both."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from speed import sample
from timing import best_of, header, peak_bytes, row

from tsss import Mesh, SphericalSmoother, SplineSpace, _core
from tsss._data.rows import as_data
from tsss._model.accumulation import accumulate

# The mesh, its level, the chunks of 10⁷ points, and the solver.
CASES = [
    (Mesh.icosahedron, 2, 1, "frontal"),
    (Mesh.icosahedron, 2, 10, "frontal"),
    (Mesh.icosahedron, 5, 1, "frontal"),
    (Mesh.octahedron, 7, 1, "frontal"),
    (Mesh.icosahedron, 7, 1, "frontal"),
    (Mesh.octahedron, 7, 1, "parts"),
    (Mesh.icosahedron, 7, 1, "parts"),
    (Mesh.icosahedron, 8, 1, "parts"),
]
POINTS = 10**7


def measure(make, level, chunks, solver):
    """Of a first fit in a process: the seconds of each stage, and the bytes beyond the inputs."""
    (x, y), mesh, top, merge = sample(POINTS), make(level), np.zeros(2), _core.merge_front

    def timed(*arguments):
        start, found = time.perf_counter(), merge(*arguments)
        top[:] += time.perf_counter() - start, found[0].nbytes
        return found

    _core.merge_front = timed
    model, before = SphericalSmoother(mesh, degree=4, penalty=1e-6, solver=solver), peak_bytes()
    reading = best_of(lambda: [model.partial_fit(x, y) for _ in range(chunks)], 1)[0]
    solving = best_of(lambda: model.spline_, 1)[0]
    return mesh.n_triangles, reading, solving, *top, peak_bytes() - before


def main():
    header(
        "Triangles",
        "Points",
        "Solver",
        "The pass",
        "The solve",
        "Of that, top fronts",
        "Memory",
        "Of that, top fronts",
    )
    for case in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            n, reading, solving, top, held, memory = pool.submit(measure, *case).result()
        times = [f"{seconds:.3g} s" if seconds else "" for seconds in (reading, solving, top)]
        sizes = [f"{size / 1e6:,.0f} MB" if size else "" for size in (memory, held)]
        row(f"{n:,}", f"{POINTS * case[2]:,}", case[3], *times, *sizes)
    print(f"\nFrom the last row: the pass, {reading / POINTS:.2g} s a point")
    print(f"Parts, {(solving - top) / n:.2g} s and {(memory - held) / n:.0f} bytes a triangle")
    print(f"Top fronts, {top / n**1.5:.2g} N^1.5 s and {held / n:.0f} bytes a triangle")
    space = SplineSpace(Mesh.icosahedron(5), 4)
    sums = accumulate(space, as_data(*sample(1000), None, 1), 1, 1)[0]
    print(f"One merge: {best_of(lambda: sums + sums)[0] / space.mesh.n_triangles:.2g} s a triangle")


if __name__ == "__main__":
    main()
