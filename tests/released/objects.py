"""The objects that the release saved and pickled, and what each must still do."""

import numpy as np
from sklearn.model_selection import KFold

import tsss
from tsss import Mesh, SphericalSmoother

from . import calls, inputs
from .inputs import AT, COLUMNS, W, X, Y

TINY = Mesh.octahedron()
HALF, REST = slice(0, None, 2), slice(1, None, 2)


def given():
    return SphericalSmoother(TINY, degree=4, penalty=0.01).fit(X, Y)


def on_domain(kind):
    options = {"degree": 2, "smoothness": 0, "penalty": 0.01, "outside": "ignore"}
    return SphericalSmoother(domain=inputs.domains()[kind], **options).fit(X[::9], Y[::9])


def analysed():
    model = SphericalSmoother(TINY, degree=4, cv=KFold(3), random_state=np.random.RandomState(0))
    model.fit(X, Y).summary()
    return model


def used_bootstrap():
    replicates = given().bootstrap(X, Y, 20)
    replicates.band(AT)
    return replicates


def finished(model):
    """Before and after the rest of its stream."""
    before = {f"half {name}": value for name, value in calls.model_results(model).items()}
    return before | calls.model_results(model.partial_fit(X[REST], Y[REST]))


def reused(model):
    """With what needs the sums, and after a new fit with the same arguments."""
    results = calls.model_results(model)
    y = Y if results["fit"].ndim == 1 else COLUMNS
    results |= calls.bootstrap_results(model.bootstrap(X, y, 5))
    return results | {"again": model.fit(X, y, W).predict(AT)}


def half_stream(**options):
    return SphericalSmoother(TINY, **options).partial_fit(X[HALF], Y[HALF])


# name: (how it was made, what is asked of it). These were both saved and pickled.
MODELS = {
    "given": (given, reused),
    "analysed": (analysed, reused),
    "automatic": (lambda: SphericalSmoother().fit(X, Y), calls.model_results),
    "columns": (lambda: SphericalSmoother(TINY, degree=4, per_column=True).fit(X, COLUMNS), reused),
    "stream": (lambda: half_stream(degree=4), finished),
} | {
    kind: (lambda kind=kind: on_domain(kind), calls.model_results)
    for kind in ("regular", "curvilinear", "polygons", "surface")
}
PICKLES = MODELS | {
    "stream with folds": (lambda: half_stream(degree=[3, 4], cv=3), finished),
    "unfitted": (
        lambda: SphericalSmoother(TINY, degree=5),
        lambda model: calls.model_results(model.fit(X, Y)),
    ),
    "mesh": (lambda: Mesh.icosahedron(1), calls.mesh_results),
    "space": (lambda: tsss.SplineSpace(TINY, 3, 1, False), calls.space_results),
    "spline": (lambda: given().spline_, calls.spline_results),
    "domain": (lambda: inputs.domains()["polygons"], calls.domain_results),
    "bootstrap": (lambda: given().bootstrap(X, Y, 5), calls.bootstrap_results),
    "used bootstrap": (used_bootstrap, lambda b: {"band draws": b.band(AT, simultaneous=True)}),
    "summary": (lambda: given().summary(), lambda text: {"text": repr(text).splitlines()}),
}
