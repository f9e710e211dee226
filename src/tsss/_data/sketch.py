"""A small sample of the sites, with all their rows: what a stream can know of repeats."""

from dataclasses import dataclass, field

import numpy as np

from .._geometry.places import cube_hashes, enclosing_cube
from .._geometry.points import Points
from .._util.arrays import Floats, Integers, evenly, group_sums
from ..mesh import Mesh, geometry
from .rows import Data
from .sites import LEAST_REPEATED, MANY_REPEATED

# The sites with the smallest hashes are kept, so any order of the chunks gives the same sample.
KEPT = 512
# Unless sites repeat, this many rows hold those, and the others need not be sorted.
SHORTLIST = 600
ROWS_AT_ONCE = 1 << 16
# No spline on a mesh tells apart places that are within this share of a small triangle's edge,
# which is this quantile of them all. With no mesh, the share is of the extent of some rows.
MESH_SHARE, SMALL_TRIANGLES, EXTENT_SHARE = 1e-3, 0.1, 1e-5
# With this many sites to a triangle, some share a cube by chance, and only many repeats matter.
DENSE = 200
# Places lie on a line if they are this much less wide than long; or if they leave a straight line
# in longitude and latitude, or a circle's plane, by this share of its length or the sphere's bulge.
THIN, FLAT = 1e-2, 1e-3


def _cube_side(data: Data, mesh: Mesh | None) -> float:
    if mesh is not None:
        return MESH_SHARE * float(np.quantile(geometry(mesh).sizes, SMALL_TRIANGLES))
    return EXTENT_SHARE * enclosing_cube(data.points[evenly(len(data), KEPT)].unit_vectors())[1]


@dataclass(frozen=True)
class SiteSketch:
    """Rows are at one site if they share a cube that is far smaller than a fit resolves.

    Attributes
    ----------
    hashes : (sites,) array of uint64
        In rising order.
    table : (sites, 7) array
        A unit vector. Then the rows, their weight, the mean of their first values, and the
        weighted squares about it.
    """

    hashes: Integers = field(default_factory=lambda: np.empty(0, dtype=np.uint64))
    table: Floats = field(default_factory=lambda: np.empty((0, 7)))

    @classmethod
    def of(cls, data: Data, mesh: Mesh | None = None) -> "SiteSketch":
        sketch, side = cls(), _cube_side(data, mesh)
        for block in data.blocks(ROWS_AT_ONCE):
            points = block.points.unit_vectors()
            hashes, rows = cube_hashes(points, side), block.used()
            if len(sketch.hashes) == KEPT:
                rows = rows[hashes[rows] <= sketch.hashes[-1]]
            elif len(rows) > SHORTLIST:
                least = np.partition(hashes[rows], SHORTLIST)[:SHORTLIST]
                rows = rows[hashes[rows] <= least.max()] if len(np.unique(least)) >= KEPT else rows
            table, values = np.zeros((len(rows), 7)), block.values[rows]
            table[:, :3], table[:, 3] = points[rows], 1
            table[:, 4] = 1 if block.weights is None else block.weights[rows, 0]
            table[:, 5] = values[np.arange(len(rows)), np.argmin(np.isnan(values), axis=1)]
            sketch += cls(hashes[rows], table)
        return sketch

    def __add__(self, other: "SiteSketch") -> "SiteSketch":
        both = np.concatenate([self.hashes, other.hashes])
        hashes, first, site = np.unique(both, return_index=True, return_inverse=True)
        table = np.vstack([self.table, other.table])
        total, (rows, weights, means, squares) = table[first[:KEPT]], table[site < KEPT, 3:].T
        site = site[site < KEPT]
        with np.errstate(all="ignore"):
            steps = means - total[site, 5]
            terms = np.column_stack([rows, weights, weights * steps, squares + weights * steps**2])
            rows, weights, moment, squares = group_sums(site, terms, len(total)).T
            total[:, 5] += moment / weights
            total[:, 3], total[:, 4], total[:, 6] = rows, weights, squares - moment**2 / weights
        return SiteSketch(hashes[:KEPT], total)

    @property
    def n_sites(self) -> float:
        """Exact up to the number that is kept, and an estimate beyond."""
        count = len(self.hashes)
        return count if count < KEPT else count * 2.0**64 / float(self.hashes[-1])

    def has_repeats(self, mesh: Mesh) -> bool:
        rows, is_dense = self.sizes.sum(), self.n_sites > DENSE * mesh.n_triangles
        least = MANY_REPEATED if is_dense else LEAST_REPEATED
        return bool(rows - len(self.table) >= max(least * rows, 1))

    @property
    def sizes(self) -> Floats:
        return self.table[:, 3]

    @property
    def replicate_variance(self) -> float:
        return float(self.table[:, 6].sum() / max(self.table[:, 3].sum() - len(self.table), 1))

    @property
    def lies_on_a_line(self) -> bool:
        if len(self.table) < 3:
            return False
        points = self.table[:, :3] - self.table[:, :3].mean(axis=0)
        long, wide, deep = np.linalg.svd(points / np.sqrt(len(points)), compute_uv=False)
        angles = Points(self.table[:, :3]).lonlat()
        angles = (angles - angles[0] + 180) % 360 - 180
        along, across = np.linalg.svd(angles - angles.mean(axis=0), compute_uv=False)
        return bool(wide < THIN * long or deep < FLAT * wide**2 or across < FLAT * along)
