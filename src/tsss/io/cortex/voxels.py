"""Gaussian smoothing of the voxels of one structure."""

import numpy as np

from ..._geometry.nearness import search_tree
from ..._model.priors.width import FWHM_PER_SIGMA
from ..._util.arrays import Floats

# The kernel reaches this many standard deviations. So many voxels are smoothed at once.
REACH, BLOCK = 3.7, 2000


def smooth_voxels(places: Floats, values: Floats, fwhm: float, zeros: str | None) -> Floats:
    """Of (voxels, frames) values. Missing ones stay as they are, and take no part."""
    valid = np.isfinite(values)
    if zeros == "missing":
        valid &= values != 0
    elif zeros is None and values.shape[1] > 1:
        valid &= (values != 0).any(axis=1, keepdims=True)
    sigma, tree, known = fwhm / FWHM_PER_SIGMA, search_tree(places), np.where(valid, values, 0)
    shares = valid[:, :1] if (valid == valid[:, :1]).all() else valid
    fit = values.copy()
    for start in range(0, len(places), BLOCK):
        rows = slice(start, start + BLOCK)
        kernel = search_tree(places[rows]).sparse_distance_matrix(
            tree, REACH * sigma, output_type="coo_matrix"
        )
        kernel.data = np.exp(-((kernel.data / sigma) ** 2) / 2).astype(values.dtype)
        kernel = kernel.tocsr()
        np.divide(
            kernel @ known, kernel @ shares.astype(values.dtype), fit[rows], where=valid[rows]
        )
    return fit
