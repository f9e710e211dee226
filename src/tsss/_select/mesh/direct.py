"""The space and the energy for a field with much detail, with no search among fits."""

from dataclasses import replace

import numpy as np

from ..._geometry.points import Points
from ..._model.spectra import Derivatives, Spectrum
from ..._util.messages import warn
from ...mesh import geometry
from ...space import SplineSpace, dimension_per_triangle
from ..prior.estimate import estimate_in
from ..prior.learning import PriorChoice, Statistics
from ..prior.preliminary import Field, VecchiaEstimate
from ..prior.variation import VariationModel
from ..settings import Settings
from .grading import Grading
from .meshing import Start
from .sizing import Sizing, most_dimensions

# With r = 0, kinks are free, and splines take on a smooth shape with about this share of its true
# energy of each order.
KINKED_SHARES = np.array([1, 1, 0.04, 0.005])
# With r = 1, jumps in curvature are free. The third order's share is then about this many times the
# fit's degrees of freedom in a triangle, from this least share up to all.
SHARE_PER_EDF, LEAST_SHARE = 2.0, 0.2


def in_splines(spectrum: Spectrum, smoothness: int, edf: float = 1.0) -> Spectrum:
    """The weights that have the spectrum's effect, at so many degrees of freedom a triangle."""
    third = np.clip(SHARE_PER_EDF * edf, LEAST_SHARE, 1) if smoothness == 1 else 1
    return Derivatives(spectrum.numbers / ([1, 1, 1, third] if smoothness else KINKED_SHARES))


def plan_tiles(settings: Settings, sizing: Sizing, start: Start) -> tuple[Grading, int]:
    """And the degree. Where size counts, the next one gives as much with half the triangles."""
    most = most_dimensions(settings.model.solver)
    for degree in [d for d in settings.allowed_degrees if d >= settings.pilot][:2]:
        dimension = dimension_per_triangle(degree, settings.smoothness)
        if not (budget := sizing.budget(dimension, most)).is_tight:
            break
    if budget.is_limited:
        rounded = float(f"{most:.2g}")
        warn(
            f"the mesh was held to about {rounded:,.0f} degrees of freedom, and the data support "
            "more; if memory allows, give a finer mesh or resolution, as in "
            'SphericalSmoother(model.mesh_.refine(), energy="auto"), or fit regions apart'
        )
    return sizing.graded(start, dimension, budget.price), degree


def choice_in_space(
    field: Field, space: SplineSpace, statistics: Statistics, threads: int
) -> PriorChoice:
    """The field's energy in a space."""
    mesh, sums = geometry(space.mesh), max(statistics(space), key=lambda group: group.count)
    model = VariationModel(mesh, threads)
    local = field.mesh.interpolate(field.logs, Points(model.places))
    estimate = estimate_in(space, sums, field.spectrum, local, model, has_mesh_noise=False)
    each = estimate.edf / np.count_nonzero(sums.counts)
    prior = replace(
        estimate.prior, spectrum=in_splines(estimate.prior.spectrum, space.smoothness, each)
    )
    return PriorChoice(
        [(replace(estimate, prior=prior), 0)],
        estimate.row(field.score, estimate.edf),
        field.has_converged,
    )


def plan_fit(
    settings: Settings, vecchia: VecchiaEstimate, start: Start, statistics: Statistics
) -> PriorChoice:
    field = vecchia.varied_field()
    grading, degree = plan_tiles(settings, Sizing(field, vecchia.samples, settings.threads), start)
    space = settings.space(start.mesher.mesh(grading), degree)
    return choice_in_space(field, space, statistics, settings.threads)
