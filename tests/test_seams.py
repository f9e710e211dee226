"""Other energies and observation models plug in, and a factor has no memory."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import MESHES, Reference, assert_close, noisy_data, points_in, signal

from tsss import Mesh, SphericalSmoother, SplineSpace
from tsss._data.rows import as_data
from tsss._data.sources import open_source
from tsss._fit.training import fit_spaces
from tsss._geometry.points import Points
from tsss._model.accumulation import accumulate
from tsss._model.observations import Gaussian
from tsss._model.priors.hessian import HessianEnergy
from tsss._model.specification import Specification
from tsss._select.penalty.criteria import LocalGCV
from tsss._select.settings import Settings
from tsss._solve import EnergyMatrix
from tsss._util.messages import no_progress

MESH = Mesh.octahedron(1)
X, Y = noisy_data(500, noise=0.3)
SITES = points_in(MESH, 20)


class WithMass(HessianEnergy):
    """Adds the sum of the squares at SITES, so that no function is without energy."""

    def matrix(self, basis, threads):
        space = SplineSpace(MESH, basis.parts.degree)
        sums = accumulate(space, as_data(SITES, SITES[:, 0], None, 1), 1, 1)[0]
        blocks = basis.energy_blocks(2, threads) + basis.gram_blocks(sums.design, threads)
        return EnergyMatrix(blocks, np.zeros((basis.n_unknowns, 0)), np.zeros(0, dtype=int))


class KnownNoise(Gaussian):
    """The noise has a standard deviation of 0.3, and the values come doubled."""

    def working_data(self, data, fit=None):
        return replace(data, values=data.values / 2)

    def loss(self, deviance, n):
        return deviance / 0.3**2

    def scale(self, deviance, residual_df):
        return np.full(len(deviance), 0.3)


def fit_with(seams, y, **options):
    settings = Settings.of(SphericalSmoother(MESH, center=False, **options).get_params())
    settings = replace(settings, model=replace(settings.model, **seams))
    return fit_spaces(settings, settings.spaces(MESH), open_source(X, y, None, 1), None)[0]


def errors_over_sigma(reference, penalty):
    return np.sqrt(((reference.design @ reference.covariance(penalty)) * reference.design).sum(1))


@pytest.mark.parametrize("d", [3, 4])
@pytest.mark.parametrize("penalty", [1e-3, 1e6])
def test_an_energy_with_no_null_space_equals_a_dense_solve(solver, d, penalty):
    reference = Reference(SplineSpace(MESH, d), X)
    reference.energy += reference.rows(SITES).T @ reference.rows(SITES)
    expected = reference.design @ reference.covariance(penalty) @ (reference.design.T @ Y)
    fitted = fit_with({"energy": WithMass()}, Y, degree=d, penalty=penalty)
    assert_close(fitted.values(Points(X), 1)[:, 0], expected, 1e-8)
    assert_close(fitted.spread(Points(X), 1)[:, 0], errors_over_sigma(reference, penalty), 1e-5)
    assert fitted.goodness(1).edf == pytest.approx(reference.edf(penalty), rel=1e-5)


def test_an_observation_model_sets_the_responses_the_loss_and_the_scale():
    reference, grid = Reference(SplineSpace(MESH, 4), X), np.logspace(-4, 0, 9)
    fitted = fit_with(
        {"observations": KnownNoise()}, 2 * Y, degree=4, penalty=grid, criterion="reml"
    )

    def likelihood(penalty):
        theta = reference.solve(Y, penalty)
        squares = (
            np.sum((Y - reference.design @ theta) ** 2) + penalty * theta @ reference.energy @ theta
        )
        volume = np.linalg.slogdet(reference.gram + penalty * reference.energy)[1]
        return squares / 0.3**2 + volume - (len(theta) - 1) * np.log(penalty)

    expected = [likelihood(penalty) for penalty in grid]
    np.testing.assert_allclose(np.diff(fitted.selection["score"]), np.diff(expected), atol=0.1)
    values, errors = fitted.predict(Points(X), True, 1)
    assert_close(values, reference.predict(Y, fitted.penalty[0], X), 1e-8)
    assert_close(errors, 0.3 * errors_over_sigma(reference, fitted.penalty[0]), 1e-5)


def prepared(solver, mesh=MESH, x=X, y=Y, degree=4, smoothness=1):
    model, space = Specification(False, solver), SplineSpace(mesh, degree, smoothness)
    return model, model.discretise(space, 1), accumulate(space, as_data(x, y, None, 1), 1, 1)


def equations_of(*arguments):
    model, discretisation, groups = prepared(*arguments)
    return model.equations(discretisation, groups[0])


@pytest.mark.parametrize(
    ("name", "d", "r"), [("regular", 4, 1), ("random", 3, 1), ("random", 2, 0)]
)
def test_determinants_equal_dense_ones(solver, name, d, r):
    mesh = MESHES[name]()
    reference = Reference(SplineSpace(mesh, d, r), X)
    equations = equations_of(solver, mesh, X, Y, d, r)
    # The reference's basis is orthonormal in the coefficients, and the factor's in the unknowns.
    unknowns = np.linalg.lstsq(equations.basis.matrix.toarray(), reference.null, rcond=None)[0]
    volume = np.linalg.slogdet(unknowns.T @ unknowns)[1]
    for penalty in (1e-4, 1, 1e5):
        expected = np.linalg.slogdet(reference.gram + penalty * reference.energy)[1] - volume
        assert equations.solver.factor(penalty).logdet() == pytest.approx(expected, abs=0.01)


def test_samples_have_the_covariance_of_the_factor(solver):
    equations = equations_of(solver)
    factor = equations.solver.factor(1e-2)
    draws = factor.sample(np.random.default_rng(0), 4000)[equations.basis.unknowns]
    assert_close(draws @ draws.transpose(0, 2, 1) / 4000, factor.covariance(), 0.1)


def results(factor, b):
    solution = factor.solve(b)
    return (
        solution.x,
        solution.factor.name,
        np.asarray(factor.covariance()),
        factor.edf(),
        factor.logdet(),
    )


@pytest.mark.parametrize(("d", "r"), [(4, 1), (1, 0)])
def test_a_factor_does_not_depend_on_earlier_calls(solver, d, r):
    """These include huge penalties, which deflate, and at r = 0, vertices that are tied."""
    north = X[:, 2] > -0.2
    fresh, used = (equations_of(solver, MESH, X[north], Y[north], d, r) for _ in range(2))
    for penalty in (1e12, 1e-9, 1e3):
        used.solver.factor(penalty).solve_sharply(used.rhs)
    factor = used.solver.factor(0.1)
    factor.solve(np.random.default_rng(0).normal(size=(len(used.rhs), 3)), 1e-3)
    np.testing.assert_equal(results(factor, used.rhs), results(fresh.solver.factor(0.1), fresh.rhs))


def test_a_path_does_not_depend_on_the_order_of_its_penalties(solver):
    losses, penalties = [], [1e-8, 1e-3, 1e9, 1.0]
    for order in (penalties, penalties[::-1]):
        path = LocalGCV().path(*prepared(solver), None, no_progress)
        for penalty in order:
            path.evaluate(penalty)
        losses.append(LocalGCV().losses(path))
    assert losses[0].shape == (4, 1)
    np.testing.assert_array_equal(*losses)


def test_a_fit_does_not_depend_on_what_its_mesh_or_model_did_before():
    used = SphericalSmoother(Mesh.icosahedron(1), degree=5, penalty=1e9).fit(X, signal(X))
    used.confidence_band(X, simultaneous=True)
    used.set_params(penalty="auto").fit(X, Y).bootstrap(X, Y, 5).band(X)
    fresh = SphericalSmoother(Mesh.icosahedron(1), degree=5).fit(X, Y)
    np.testing.assert_array_equal(used.predict(X, True), fresh.predict(X, True))
    assert used.summary() == fresh.summary()
