"""The learned energy's algebra, against closed forms and dense solves."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.linalg
from helpers import MESHES, Reference, assert_close, fit, noisy_data, points_in
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

from tsss import Mesh, SplineSpace, _core
from tsss._data.rows import as_data
from tsss._model.accumulation import accumulate
from tsss._model.energy import Energy
from tsss._model.noise import Noise
from tsss._model.priors.learned import LearnedPrior
from tsss._model.spectra import THIN_PLATE, Derivatives, PowerLaw, strength_for
from tsss._select.prior.spectral import DerivativesLikelihood, PowerLawLikelihood
from tsss._select.prior.variation import Evidence, VariationModel
from tsss.mesh import geometry
from tsss.smoother import fit_of
from tsss.space import local_basis

SPECTRA = {
    "derivatives": Derivatives(np.array([0.3, 0.05, 2e-3, 1e-6])),
    "power law": PowerLaw(np.array([0.2, 15.0, 3.5])),
}
FAMILIES = {"derivatives": DerivativesLikelihood, "power law": PowerLawLikelihood}


def blocks(mesh, degree, order):
    """Each triangle's matrix, in B-coefficients."""
    identity = np.empty((0, 3), dtype=np.int32), np.empty((mesh.n_triangles, 0, 3, 3))
    weights = np.eye(4)[[order] * mesh.n_triangles]
    return _core.energy_blocks(geometry(mesh).corners, weights, degree, 1, *identity, 1)


@pytest.mark.parametrize("name", ["regular", "random", "graded"])
@pytest.mark.parametrize("degree", range(1, 9))
def test_blocks_give_harmonics_their_closed_forms(name, degree):
    """A space of degree d holds the harmonics of the orders d, d - 2, ... exactly."""
    mesh = MESHES[name]()
    x = points_in(mesh, 150)
    design = (
        SplineSpace(mesh, degree, 0).design_matrix(x).tobsr((150, (degree + 1) * (degree + 2) // 2))
    )
    terms = [blocks(mesh, degree, order) for order in range(4)]
    for order in range(degree % 2, degree + 1, 2):
        values = special.eval_legendre(order, x @ [0.36, 0.48, 0.8]).reshape(-1, 150)
        c = np.array([np.linalg.lstsq(b, v)[0] for b, v in zip(design.data, values, strict=True)])
        found = [np.einsum("ta,tab,tb->", c, term, c) for term in terms]
        waves = order * (order + 1)
        hessian = (waves - 1) * (waves - 2) if degree % 2 else waves * (waves + 1)
        expected = np.array([1, waves, hessian, waves * hessian]) * 4 * np.pi / (2 * order + 1)
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-5)


class Dense:
    """The model as a Gaussian process on the data themselves."""

    def __init__(self, name, degree):
        self.mesh = mesh = MESHES[name]()
        self.space, rng = SplineSpace(mesh, degree), np.random.default_rng(1)
        self.x, y = noisy_data(250, mesh=mesh)
        self.y = np.column_stack([y, 3 * y + rng.normal(size=len(y))])
        self.w = rng.uniform(0.5, 2, len(y))
        self.stiffness, self.precision = np.exp(0.5 * rng.normal(size=(2, mesh.n_triangles)))
        self.reference, self.holder = Reference(self.space, self.x), mesh.locate(self.x)[0]
        self.terms = [blocks(mesh, degree, order) for order in range(4)]
        self.mean = np.average(self.y, axis=0, weights=self.w)

    def _assembled(self, local):
        null = self.reference.null.reshape(len(local), local.shape[1], -1)
        return self.reference.null.T @ (local @ null).reshape(self.reference.null.shape)

    def prior(self, spectrum, stiffness):
        if isinstance(spectrum, PowerLaw):
            waves, vectors = scipy.linalg.eigh(*map(self._assembled, self.terms[1::-1]))
            scale, knee, power = spectrum.numbers
            return vectors * (1 + waves / knee) ** -power / scale @ vectors.T
        local = np.tensordot(spectrum.numbers, self.terms, 1) * stiffness[:, None, None]
        return np.linalg.inv(self._assembled(local))

    def covariance(self, spectrum, stiffness, precision):
        design, noise = self.reference.design, 1 / (self.w * precision[self.holder])
        return design @ self.prior(spectrum, stiffness) @ design.T + np.diag(noise)

    def loss(self, spectrum, stiffness, precision):
        covariance, y, n = (
            self.covariance(spectrum, stiffness, precision),
            self.y - self.mean,
            len(self.y),
        )
        squares = (y * np.linalg.solve(covariance, y)).sum(axis=0)
        volume = np.linalg.slogdet(covariance)[1] + np.log(self.w).sum()
        return (n * np.log(squares / n) + volume).sum()


dense = cache(Dense)


def slope(function):
    return (function(np.exp(1e-3)) - function(np.exp(-1e-3))) / 2e-3


@pytest.mark.parametrize("kind", SPECTRA)
@pytest.mark.parametrize("degree", [3, 4, 5])
@pytest.mark.parametrize("name", MESHES)
def test_the_likelihood_and_its_slopes(name, degree, kind):
    """The sparse likelihood lets pieces nearly join, which moves it by up to these tolerances."""
    own, spectrum = dense(name, degree), SPECTRA[kind]
    groups = accumulate(own.space, as_data(own.x, own.y, own.w, 1), 1, 1)
    local = own.stiffness, own.precision
    found = FAMILIES[kind](own.space, groups, True, 1).evaluate(spectrum, *local)
    tolerance = 1e-3 if kind == "power law" else 0.3
    assert found.loss == pytest.approx(own.loss(spectrum, *local), abs=tolerance)
    slopes = [
        slope(
            lambda f, at=at: own.loss(replace(spectrum, numbers=spectrum.numbers * f**at), *local)
        )
        for at in np.eye(spectrum.length)
    ]
    np.testing.assert_allclose(found.slopes, slopes, atol=tolerance, rtol=1e-4)
    half = np.arange(own.mesh.n_triangles) % 2
    signal, noise = (found.squares - found.freedom) @ half
    expected = slope(lambda f: own.loss(spectrum, own.stiffness, own.precision * f**half))
    assert noise == pytest.approx(expected, abs=tolerance)
    expected = slope(lambda f: own.loss(spectrum, own.stiffness * f**half, own.precision))
    assert signal == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("kind", SPECTRA)
def test_the_average_information(kind):
    own, spectrum = dense("random", 4), SPECTRA[kind]
    groups = accumulate(own.space, as_data(own.x, own.y[:, 0], own.w, 1), 1, 1)
    local, y = (own.stiffness, own.precision), (own.y - own.mean)[:, 0]
    inverse = np.linalg.inv(own.covariance(spectrum, *local))
    pushed = np.array(
        [
            slope(
                lambda f, at=at: own.covariance(
                    replace(spectrum, numbers=spectrum.numbers * f**at), *local
                )
            )
            @ inverse
            @ y
            for at in np.eye(spectrum.length)
        ]
    )
    squares, along = y @ inverse @ y, pushed @ inverse @ y
    expected = len(y) / squares * (pushed @ inverse @ pushed.T - np.outer(along, along) / squares)
    found = FAMILIES[kind](own.space, groups, True, 1).evaluate(spectrum, *local)
    assert_close(found.information, expected, 1e-2)


@pytest.mark.parametrize("kind", SPECTRA)
@pytest.mark.parametrize("degree", [3, 4, 5])
@pytest.mark.parametrize("name", MESHES)
def test_the_fit_and_its_errors_are_krigings(name, degree, kind):
    own, spectrum, penalty = dense(name, degree), SPECTRA[kind], 0.7
    # No wave beyond the mesh counts: the data's mesh is taken as coarser, and the noise as pure.
    logs = np.log([own.stiffness, 0 * own.stiffness + 1, 0 * own.stiffness + 1e16, own.precision])
    logs = np.repeat(logs.T[:, None], 3, axis=1)
    energy = Energy(LearnedPrior(spectrum, own.mesh, logs[..., :3]), Noise(own.mesh, logs[..., 3]))
    model = fit(own.mesh, own.x, own.y, own.w, degree=degree, penalty=penalty, energy=energy)
    at, y = points_in(own.mesh, 2), own.y - own.mean
    rows, scaled = own.reference.rows(at), spectrum.scaled(penalty)
    prior, design = own.prior(scaled, own.stiffness), own.reference.design
    inverse = np.linalg.inv(own.covariance(scaled, own.stiffness, own.precision))
    cross, hat = rows @ prior @ design.T, design @ prior @ design.T @ inverse
    weights = own.w * own.precision[own.holder]
    squares = weights @ (y - hat @ y) ** 2 / (len(y) - np.trace(hat))
    sigma = np.sqrt(np.maximum(squares, (y * (inverse @ y)).sum(axis=0) / (len(y) - 1)))
    variance = ((rows @ prior) * rows).sum(axis=1) - ((cross @ inverse) * cross).sum(axis=1)
    predicted, errors = model.predict(at, return_std=True)
    assert_close(predicted, own.mean + cross @ inverse @ y, 1e-7)
    assert_close(model.edf_, [np.trace(hat)] * 2, 1e-4)
    assert_close(model.sigma_, sigma, 1e-4)
    assert_close(errors, np.outer(np.sqrt(variance), sigma), 1e-3)
    noise = 1 / own.precision[own.mesh.locate(at)[0]]
    new = model.predict(at, return_std=True, include_noise=True)[1]
    assert_close(new, np.outer(np.sqrt(variance + noise), sigma), 1e-3)


def test_the_power_laws_factor_draws_and_measures_as_a_dense_one():
    own, spectrum = dense("regular", 4), SPECTRA["power law"]
    energy = Energy(LearnedPrior(spectrum, own.mesh, np.zeros((32, 3, 3))))
    model = fit(own.mesh, own.x, own.y[:, 0], penalty=1, energy=energy)
    solved, rng = next(fit_of(model).solutions(1)), np.random.default_rng(0)
    equations, factor = solved.equations, solved.solution.factor
    unknowns = equations.basis.unknowns
    variance = np.einsum("tii->ti", factor.covariance())
    assert_close(factor.sample(rng, 20_000).var(axis=1)[unknowns], variance, 0.05)
    splines = scipy.linalg.null_space(equations.basis.constraints.toarray(), 1e-10)
    change = own.reference.null.T @ (equations.basis.matrix @ splines)
    prior = np.linalg.inv(own.prior(spectrum, None))
    matrix = change.T @ (own.reference.gram + prior) @ change
    assert factor.logdet() == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-5)
    forces = splines.T @ equations.system.energy_noise(rng, 20_000)
    assert_close(forces.var(axis=1), np.diag(change.T @ prior @ change), 0.05)


@given(st.floats(-3, 6), st.floats(2, 5))
def test_spectra_have_the_materns_variance(decades, power):
    knee = 10.0 ** (decades + 4)
    spectrum = PowerLaw(np.array([2.0, knee, power]))
    expected = knee / (8 * np.pi * (power - 1))
    assert spectrum.variance_beyond(0) == pytest.approx(expected, rel=0.01)
    assert spectrum.variance_beyond(knee) == pytest.approx(expected / 2 ** (power - 1), rel=0.02)


def test_spectra_have_the_materns_correlation_and_a_thin_plates_freedom():
    scaled = np.array([1e-9, 0.5, 1, 3])
    covariance = Derivatives(np.array([1e8, 2e4, 1, 0])).covariance(scaled / 100, 1e9)
    assert_close(covariance * 4 * np.pi * 1e4, scaled * special.k1(scaled), 0.01)
    passed = integrate.quad(lambda w: 1 / (1 + w * (w + 1) / 3e6), 0, 5000)[0]
    areas, weights = np.array([4 * np.pi, 1]), np.array([4 * np.pi * 6e6, 0])
    assert strength_for(THIN_PLATE, weights, areas, 5000.0, passed) == pytest.approx(2, rel=0.03)


@given(st.integers(0, 1000), st.sampled_from([0.0, 1.5]))
def test_variation_is_found_only_where_there_is_some(seed, size):
    mesh = geometry(Mesh.icosahedron(2))
    model, truth, freedom = VariationModel(mesh, 1), size * mesh.centres[:, 2], np.full(320, 20.0)
    squares = np.random.default_rng(seed).chisquare(freedom) * np.exp(-truth)
    found = model.learn(Evidence(squares, freedom, 1.0), model.even(), 3.0)[0]
    assert np.std(model.on_triangles(found.logs) - truth) < (0.15 if size else 0.08)


@given(st.integers(0, 99), st.integers(1, 8), st.booleans())
def test_a_mixture_of_orders_is_their_sum(seed, degree, homogeneous):
    basis = local_basis(SplineSpace(MESHES["random"](), degree, 1, homogeneous))
    weights = np.exp(np.random.default_rng(seed).normal(size=(len(basis.mesh), 4)) - [0, 3, 6, 9])
    terms = [basis.energy_blocks(order, 1) for order in range(4)]
    assert_close(basis.energy_blocks(weights, 2), np.einsum("tj,jtab->tab", weights, terms), 1e-9)
