"""How far simulated values are from the observed ones, as a negative log-likelihood.

Residuals fall into groups, each of which has its noise inflated by the rule of `observations.inflation`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxshed.errors import InputError
from jaxshed.inference.calibration.events import Observation, Total, observed_values, quantity
from jaxshed.numerics.arrays import as_float
from jaxshed.observations.inflation import explained_squares, noise_inflation, profile_misfit
from jaxshed.observations.noise import Noise, noise_of
from jaxshed.observations.scores import kge

LOSSES = ("least-squares", "nse", "kge")
Loss = str | Callable[[Array, Array], Any]
Values = Float[Any, " observed"]
_TOTAL_FLOOR, _LEAST_RUNOFF = 0.1, 1e-5
"""N totals are known to no better than this share of their size over √N, nor than this depth in m."""
_LEAST_VARIANCE = 1e-4
"""As a share of that at the reading. It keeps derivatives finite where a gauge has no absolute error."""
_SCORE_FLOOR = 1e-4
"""The value of 1 − NSE, or of (1 − KGE)², at which a fit counts as perfect."""


class SquaredLoss(eqx.Module):
    """A loss that is a function of residuals, as Gauss-Newton needs."""

    residuals: Callable[[Values], Float[Array, " residuals"]]
    group: Int[Array, " residuals"]
    explained: Float[Array, " groups"]

    def __call__(self, simulated: Values) -> Float[Array, ""]:
        return jnp.sum(profile_misfit(self._squares(simulated), self.explained))

    def inflation(self, simulated: Values) -> Float[Array, " groups"]:
        """How many times larger than stated the noise of each group is taken to be."""
        return noise_inflation(self._squares(simulated), self.explained)

    @eqx.filter_jit
    def information(self, simulated: Values, jacobian: Float[Any, "observed n"]) -> Float[Array, "n n"]:
        """Jᵀ R⁻¹ J, with the noise R at its present size."""
        rows = self.whitened(simulated, jacobian)[1]
        return jnp.matmul(rows.T, rows, precision="highest")

    @eqx.filter_jit
    def whitened(
        self, simulated: Values, jacobian: Float[Any, "observed n"]
    ) -> tuple[Float[Array, " residuals"], Float[Array, "residuals n"]]:
        """The residuals and their derivatives, in units of the noise at its present size."""
        rows = jax.vmap(lambda column: jax.jvp(self.residuals, (simulated,), (column,))[1], 1)(jacobian)
        inflation = self.inflation(simulated)[self.group]
        return self.residuals(simulated) / inflation, (rows / inflation).T

    def _squares(self, simulated: Values) -> Float[Array, " groups"]:
        return jax.ops.segment_sum(self.residuals(simulated) ** 2, self.group, len(self.explained))


def weighted_squares(
    observations: Sequence[Observation],
    variables: int,
    sizes: np.ndarray | None = None,
    on_root_scale: Sequence[bool] | None = None,
) -> tuple[SquaredLoss, list[Any]]:
    """Weighted least squares; and for each group, one of its observations and any floor of its noise.

    The relative error of a reading is a share of its entry in `sizes`, by default of the reading itself.

    A model of a long record misses base flow by a far greater share than it misses floods, and relative
    errors would then fit the base flow alone. So for observations that are `on_root_scale`, the variance is
    absolute² + relative² × mean × flow. That is the Box-Cox transformation with an exponent of ½.
    """
    unstated = [seen.depth for seen in observations if _is_unstated(seen)]  # type: ignore[union-attr]
    floor = max(_TOTAL_FLOOR * np.linalg.norm(unstated) / max(len(unstated), 1), _LEAST_RUNOFF)
    groups: dict[Any, tuple[int, Observation, float | None]] = {}
    noises, group, growth = [], [], np.zeros(len(all_observed(observations)))
    rooted = on_root_scale or [False] * len(observations)
    for seen, part, is_rooted in zip(observations, slices(observations), rooted, strict=True):
        if isinstance(seen, Total):
            std = np.hypot(
                [floor if seen.absolute is None else seen.absolute], (seen.relative or 0) * seen.depth
            )
            noises.append(Noise(std, np.zeros(1), np.ones(1), np.zeros(1)))
        elif is_rooted:
            flows = np.maximum(observed_values(seen), 0)
            noises.append(noise_of(seen, np.sqrt(flows * flows.mean())))
            growth[part] = seen.noise[1] ** 2 * flows.mean()
        else:
            noises.append(noise_of(seen, None if sizes is None else sizes[part]))
        key = None if _is_unstated(seen) else (seen.site, quantity(seen))
        index = groups.setdefault(key, (len(groups), seen, floor if key is None else None))[0]
        group += [index] * len(observed_values(seen))
    counts = np.bincount(group)
    explained = [
        explained_squares(count, estimated_with=variables if key is None else None)
        for key, count in zip(groups, counts, strict=True)
    ]
    # A record's first reading has no autocorrelation, so records laid end to end are whitened as one.
    noise = Noise(*(as_float(np.concatenate(parts)) for parts in zip(*noises, strict=True)))
    residuals = eqx.Partial(_whitened, noise, as_float(all_observed(observations)), as_float(growth))
    return SquaredLoss(residuals, jnp.asarray(group), as_float(explained)), [g[1:] for g in groups.values()]


def other_loss(loss: Loss, observations: Sequence[Observation]) -> Callable[[Values], Array]:
    """NSE, KGE or the user's function, over records: each gauge in each event, and all totals together."""
    records, counts = _records(observations)
    observed = as_float(all_observed(observations))
    if callable(loss):
        return eqx.Partial(_summed, loss, records, observed)
    if any(np.ptp(all_observed(observations)[record]) == 0 for record in records):
        raise InputError(
            f'A constant record or a single total has no {loss.upper()}. Use the loss "least-squares".'
        )
    gain = as_float(np.sqrt(sum(counts) / len(records) / _SCORE_FLOOR))
    size = len(observed) if loss == "nse" else 3 * len(records)
    residuals = eqx.Partial(_score_residuals, loss, records, observed, gain)
    return SquaredLoss(residuals, jnp.zeros(size, int), as_float([sum(counts)]))


def all_observed(observations: Sequence[Observation]) -> np.ndarray:
    return np.concatenate([observed_values(seen) for seen in observations]).astype(float)


def slices(observations: Sequence[Observation]) -> list[slice]:
    """Where each observation lies among all the values."""
    ends = np.cumsum([0, *(len(observed_values(seen)) for seen in observations)]).tolist()
    return list(map(slice, ends, ends[1:]))


def _is_unstated(observation: Observation) -> bool:
    return isinstance(observation, Total) and observation.absolute is None


def _records(observations: Sequence[Observation]) -> tuple[list[np.ndarray], list[float]]:
    """The indices of each record, and how many independent values it is worth."""
    records, counts, totals = [], [], []
    for seen, part in zip(observations, slices(observations), strict=True):
        if isinstance(seen, Total):
            totals.append(part.start)
        else:
            records.append(np.arange(part.start, part.stop))
            counts.append(1 + np.minimum(np.diff(seen.times) / max(seen.noise[2], 1e-9), 1).sum())
    return ([*records, np.array(totals)], [*counts, len(totals)]) if totals else (records, counts)


def _whitened(noise: Noise, observed: Values, growth: Values, simulated: Values) -> Array:
    """Where the variance has a `growth` with the flow, σ is the mean of those at the two values."""
    miss = simulated - observed
    ratio = jnp.sqrt(jnp.maximum(1 + growth / noise.std * (miss / noise.std), _LEAST_VARIANCE))
    return noise.whiten(2 * miss / (1 + ratio))


def _score_residuals(
    score: str, records: list[Array], observed: Values, gain: Array, simulated: Values
) -> Array:
    """Residuals whose squares add up to 1 − NSE, or to (1 − KGE)², for each record."""

    def residual(s: Array, o: Array) -> Array:
        return (s - o) / jnp.linalg.norm(o - o.mean()) if score == "nse" else jnp.stack(kge(s, o)[1:]) - 1

    return gain * jnp.concatenate([residual(simulated[record], observed[record]) for record in records])


def _summed(loss: Callable[..., Any], records: list[Array], observed: Values, simulated: Values) -> Array:
    return sum((loss(simulated[record], observed[record]) for record in records), as_float(0))
