"""Other priors and families plug in, and a factor has no memory."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import MESHES, Reference, assert_close, fit, noisy_data, points_in, signal
from scipy import stats

import tsss
from tsss import Mesh, SphericalSmoother, SplineSpace
from tsss._data.rows import as_data
from tsss._model.accumulation import accumulate
from tsss._model.discretisation import Discretisation
from tsss._model.energy import Energy
from tsss._model.equations import NormalEquations
from tsss._model.families import FAMILIES
from tsss._model.families.family import Family, Working
from tsss._model.families.links import IDENTITY
from tsss._model.model import Model
from tsss._model.priors.hessian import HessianPrior
from tsss._model.priors.registry import PRIORS
from tsss._select.penalty.criteria import LocalGCV
from tsss._select.penalty.path import InSamplePath
from tsss._solve import EnergyMatrix
from tsss._util.messages import no_progress

MESH = Mesh.octahedron(1)
X, Y = noisy_data(500, noise=0.3)
SITES = points_in(MESH, 20)


class WithMass(HessianPrior):
    """Adds the sum of the squares at SITES, so that no function is without energy."""

    kind = "with mass"

    def matrix(self, basis, threads):
        space = SplineSpace(MESH, basis.parts.degree)
        sums = accumulate(space, as_data(SITES, SITES[:, 0], None, 1), 1, 1)[0]
        blocks = basis.energy_blocks(2, threads) + basis.gram_blocks(sums.design, threads)
        return EnergyMatrix(blocks, np.zeros((basis.n_unknowns, 0)), np.zeros(0, dtype=int))


@dataclass(frozen=True)
class KnownNoise(Family):
    """Normal, with a standard deviation of 0.3."""

    name, link = "known noise", IDENTITY

    def variance(self, mean):
        return 0.3**2

    def working(self, y, eta, w):
        return Working(y - eta, w * np.ones(len(y)) / 0.3**2)

    def losses(self, y, eta, w):
        return w * (y - eta) ** 2 / 0.3**2

    def law(self, mean, variance):
        return stats.norm(mean, np.sqrt(variance))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(PRIORS, WithMass.kind, WithMass)
    monkeypatch.setitem(FAMILIES, KnownNoise.name, KnownNoise)


def errors_over_sigma(reference, penalty):
    return np.sqrt(((reference.design @ reference.covariance(penalty)) * reference.design).sum(1))


@pytest.mark.parametrize("d", [3, 4])
@pytest.mark.parametrize("penalty", [1e-3, 1e6])
def test_an_energy_with_no_null_space_equals_a_dense_solve(solver, d, penalty):
    reference = Reference(SplineSpace(MESH, d), X)
    reference.energy += reference.rows(SITES).T @ reference.rows(SITES)
    expected = reference.design @ reference.covariance(penalty) @ (reference.design.T @ Y)
    model = fit(MESH, X, Y, energy=Energy(WithMass()), degree=d, penalty=penalty, center=False)
    values, errors = model.predict(X, return_std=True)
    assert_close(values, expected, 1e-8)
    assert_close(errors / model.sigma_, errors_over_sigma(reference, penalty), 1e-5)
    assert model.edf_ == pytest.approx(reference.edf(penalty), rel=1e-5)


def test_a_new_prior_and_family_go_with_the_other_options(tmp_path):
    rows = np.column_stack([X, np.random.default_rng(0).normal(size=(len(X), 2))])
    y = np.column_stack([Y + 2 * rows[:, 3], Y + X[:, 2] * rows[:, 4]])
    options = {"energy": Energy(WithMass()), "family": "known noise", "cv": 3}
    model = fit(MESH, rows, y, covariates=3, varying=4, penalty=[1e-3, 0.1, 1e3], **options)
    assert (np.abs(model.coef_ - [2, 0]) < 3 * model.coef_std_).all()
    model.save(tmp_path / "model")
    for twin in (tsss.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_close(twin.confidence_band(rows), model.confidence_band(rows), 1e-12)


def test_a_family_sets_the_weights_the_loss_and_the_scale():
    reference, grid = Reference(SplineSpace(MESH, 4), X), np.logspace(-4, 0, 9)
    model = fit(MESH, X, Y, family="known noise", penalty=grid / 0.3**2, center=False)

    def likelihood(penalty):
        theta = reference.solve(Y, penalty)
        squares = np.sum((Y - reference.design @ theta) ** 2)
        squares += penalty * theta @ reference.energy @ theta
        volume = np.linalg.slogdet(reference.gram + penalty * reference.energy)[1]
        return squares / 0.3**2 + volume - (len(theta) - 1) * np.log(penalty)

    expected = [likelihood(penalty) for penalty in grid]
    np.testing.assert_allclose(np.diff(model.selection_["score"]), np.diff(expected), atol=0.1)
    values, errors = model.predict(X, return_std=True)
    assert_close(values, reference.predict(Y, model.penalty_ * 0.3**2, X), 1e-8)
    assert_close(errors, 0.3 * errors_over_sigma(reference, model.penalty_ * 0.3**2), 1e-5)


def prepared(solver, mesh=MESH, x=X, y=Y, degree=4, smoothness=1):
    space = SplineSpace(mesh, degree, smoothness)
    groups = accumulate(space, as_data(x, y, None, 1), 1, 1)
    return Discretisation(Model(False, solver), space, 1), groups


def equations_of(*arguments):
    discretisation, groups = prepared(*arguments)
    return NormalEquations(discretisation, groups[0])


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
        path = InSamplePath(*prepared(solver), no_progress)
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
