"""Programs that were written for the first release stay about as accurate as they were there."""

import first_release
import pytest


# The last number is what first_release.error gave with that release.
@pytest.mark.parametrize(
    ("program", "signal", "noise", "recorded"),
    [
        ("Refit, 3,000 points", "m1", 0.3, 0.04999),
        ("Refit, 3,000 points", "smooth", 0.05, 0.01071),
        ("Grid of 2°", "sine", 0.05, 0.004571),
        ("Grid of 2°, with land", "linear", 0.3, 0.006857),
        ("Cortex, 2,562 vertices", "linear", 0.05, 0.003654),
        ("Cortex, 40,962 vertices", "sine", 0.05, 0.002879),
    ],
)
def test_the_error_is_within_a_tenth_of_the_first_release(program, signal, noise, recorded):
    assert first_release.error(program, signal, noise) < 1.1 * recorded
