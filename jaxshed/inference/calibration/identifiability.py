"""Identifiability: which parameters the data determine and can tell apart, in plain words."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from jaxshed.inference.calibration.parameters import Parameters

_UNINFORMED = 0.9
"""The share of its prior σ that a term keeps if the data say nothing of it."""
_CONFOUNDED = 0.8
"""The partial correlation beyond which two terms stand in for each other."""
_WELL_KNOWN = 0.2
"""The share of its prior σ below which a term is known, however it is correlated."""


def statements(parameters: Parameters, prior: np.ndarray) -> tuple[str, ...]:
    """Compare the fitted covariance with the `prior` one.

    Partial correlations are used since three terms may trade off with no two of them strongly correlated.
    """
    terms, layout = parameters.terms, parameters.layout
    kept = parameters.log_std / np.sqrt(np.diag(prior))
    precision = np.linalg.pinv(parameters.correlation, hermitian=True)
    partial = np.abs(precision) / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    single = np.array([term.knot is None for term in terms])
    linked = (partial > _CONFOUNDED) & np.outer(single, single) & (np.maximum.outer(kept, kept) > _WELL_KNOWN)
    count, labels = connected_components(linked)
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    found = [
        f"The data cannot tell {_listed([terms[i].label for i in group])} apart: a change in one is made up "
        "for by the rest. Their combination is known better than any of them, so use them together."
        for group in groups
        if len(group) > 1
    ]
    if uninformed := [
        terms[i].label for i, *rest in groups if not rest and single[i] and kept[i] > _UNINFORMED
    ]:
        found.append(
            f"The data say almost nothing of {_listed(uninformed)}: the range is still that of the prior. "
            "A fitted value is a median, so it differs from the stated one, which is the prior's mean."
        )
    for name in layout.lattices:
        block = np.ix_(layout.places(name), layout.places(name))
        ratios = np.linalg.eigvals(
            np.linalg.pinv(prior[block], hermitian=True) @ parameters.covariance[block]
        )
        halved = int(np.sum((ratios.real < 0.5) & (ratios.real > 1e-12)))
        found.append(
            f"Of the {len(ratios)} patterns in the field of {name}, the data halve the variance of {halved}. "
            "The rest of its map comes from the prior."
        )
    return tuple(found) or ("The data narrow every parameter, and can tell them apart.",)


def _listed(words: list[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
