"""The past of a resumed continuous run as a linear model, so that conditioning need not simulate it again.

This is moving-horizon estimation with an extended Kalman filter's arrival cost. Each run keeps its corrected
flood with its derivatives in the inputs. A trial of the next run starts from that state moved linearly to its
own inputs, takes its earlier series from the same linear model, and simulates only what is new. Earlier
readings thus keep their weight. The linearisation then moves on to the new corrected flood.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxshed.inference.assimilation.posterior import Centre, ConditionedSpace
from jaxshed.physics.model import Model
from jaxshed.runtime.snapshots import SNAPSHOTS, restart_time, rolled_back, snapshot_times, with_snapshots
from jaxshed.runtime.store import AbstractStore, Arrays, current_store, pack, resumable, unpack, using_store
from jaxshed.solvers.flood import Flood
from jaxshed.solvers.simulate import Plan
from jaxshed.uncertainty.estimate import Estimate
from jaxshed.uncertainty.linear.covariance_factor import CovarianceFactor
from jaxshed.uncertainty.linear.first_order import Linearisation, linearise_at
from jaxshed.uncertainty.linear.tangent import TangentFlood
from jaxshed.uncertainty.prior import bound_of
from jaxshed.uncertainty.space import ErrorSpace

_TRUSTED = 0.02
"""The error of the linear past, as a share of the series, from which its last weeks are simulated again."""
_PARTS = (("state.state", "state.factor", "state"), ("series[0]", "series[1]", "series"))
"""How the names begin of a job's values and of their derivatives, and of the values in a plain job."""


class LinearPast(AbstractStore):
    """A store that gives any run of `space` its past. With nothing saved, each run starts at time zero.

    Args:
        can_go_on: Whether a longer run will have the same columns. If not, nothing is kept for it.
    """

    def __init__(self, space: ErrorSpace, plan: Plan, can_go_on: bool) -> None:
        self._space, self._plan, self._store = space, plan, current_store()
        self._end = float(np.asarray(plan.times)[-1])
        self._key, saved = "", None
        self._recorded: list[dict[str, np.ndarray]] | None = None
        """While `keep` runs, the job of each batch of columns."""
        if self._store and can_go_on and space.model.is_continuous:
            self._key, saved = self._store.find((space, plan.solver, plan.sites, "conditioned"))
        self._go_back(saved, restart_time(saved, self._end) if saved else 0.0)
        self._anchor = saved["anchor"] if saved and self._saved else None

    @property
    def store(self) -> AbstractStore | None:
        """The store to run with."""
        return self if self._key else self._store

    @property
    def centre(self) -> Centre | None:
        """The last run's correction."""
        return Centre(self._saved["errors"], self._saved["variance_reduction"]) if self._saved else None

    def holds_for(self, covariance_factor: CovarianceFactor, centre: Centre) -> bool:
        """Whether the inputs at `centre` are near those with which the last weeks were simulated.

        The linear model errs by about half of each change of an input times the change that it makes. An
        input that the flood hardly feels may thus move far.
        """
        assert self._saved is not None
        model = ConditionedSpace(self._space, covariance_factor, centre).conditioned_model
        change = (self._inputs(model)[0] - self._anchor) @ self._inverse
        weights = change**2 * np.abs(self._saved["slopes"]).max(1) / 2
        for name in {"discharge", "saturation"} & set(model.variables):
            values, columns = (
                np.linalg.norm(self._saved[f"series[{part}].{name}"], axis=0) for part in (0, 1)
            )
            if (weights @ columns > _TRUSTED * values).any():
                return False
        return True

    def earlier(self) -> "LinearPast":
        """The past up to its oldest snapshot, or none of it while the record is short."""
        assert self._saved is not None
        past, is_short = copy.copy(self), snapshot_times(self._end)[0] <= 0
        past._go_back(self._saved, 0.0 if is_short else float(self._saved[SNAPSHOTS][0]))
        past._anchor = past._recorded = None
        return past

    def find(self, inputs: Any) -> tuple[str, Arrays | None]:
        assert self._store is not None
        process = inputs[0]
        if isinstance(process, TangentFlood) and self._recorded is not None:
            self._recorded.append(dict(zip(("inputs", "slopes"), self._linearised(process), strict=True)))
        if not (self._saved and isinstance(process, Flood | TangentFlood)):
            return self._store.find(inputs)
        return "", self._with_columns(process) if isinstance(process, TangentFlood) else self._plain(process)

    def offer(self, key: str, arrays: Callable[[], Arrays], *, finished: bool, lasting: bool = False) -> None:
        if finished and self._recorded:
            self._recorded[-1] |= arrays()
        if key and self._store:
            self._store.offer(key, arrays, finished=finished)

    def with_map_variance(self, linear: Linearisation) -> Linearisation:
        """No derivatives of the maps are kept, so a map of the past keeps the variance that it was given."""
        if not self._saved:
            return linear
        rows = np.searchsorted(self._saved["map_times"], self._past_maps)
        saved = unpack(linear.variance.maps, "maps[1]", self._saved)
        maps = _with_first_rows(linear.variance.maps, jax.tree.map(lambda values: values[rows], saved))
        return replace(linear, variance=replace(linear.variance, maps=maps))

    def with_maps_of(self, estimate: Estimate, first_order: Callable[[], Estimate]) -> Estimate:
        """All runs share the maps of the past, so those take their bands from first order."""
        if not len(self._past_maps):
            return estimate
        linear, changes = first_order(), {}
        for name in ("mean", "std", "lower", "upper"):
            own, past = getattr(estimate, name), getattr(linear, name).maps
            past = jax.tree.map(lambda values: values[: len(self._past_maps)], past)
            changes[name] = replace(own, maps=_with_first_rows(own.maps, past))
        return replace(estimate, **changes)

    def keep(self, covariance_factor: CovarianceFactor, centre: Centre, posterior: Linearisation) -> None:
        """Save the run at `centre` for the next, with the variance of the maps in `posterior`.

        The columns of `posterior` will not do: the readings have all but removed some of their directions.
        """
        if not (self._key and self._store):
            return
        self._recorded = []
        with using_store(self), resumable():
            linearise_at(
                ConditionedSpace(self._space, covariance_factor, centre), covariance_factor, self._plan
            )
        batches, self._recorded = self._recorded, None
        if not batches:
            return
        job = dict(batches[0])
        for name in job:
            if name.startswith(("slopes", *(part[1] for part in _PARTS))):
                job[name] = np.concatenate([batch[name] for batch in batches], int(name != "slopes"))
        rows = np.searchsorted(np.asarray(self._plan.map_times), job["map_times"])
        job |= {
            name: a[rows].astype(np.float32) for name, a in pack(posterior.variance.maps, "maps[1]").items()
        }
        job |= {"errors": centre.z, "variance_reduction": centre.variance_reduction}
        job["anchor"] = job["inputs"] if self._anchor is None else self._anchor
        self._store.offer(self._key, lambda: job, finished=True, lasting=True)

    def _go_back(self, saved: Arrays | None, time: float) -> None:
        self._saved = rolled_back(saved, time) if saved else None
        self.time = time if self._saved else 0.0
        """Until when the past is linear."""
        map_times = np.asarray(self._plan.map_times)
        self._past_maps = map_times[map_times <= (time if self._saved else -1)]
        if self._saved:
            self._inverse = np.linalg.pinv(self._saved["slopes"].astype(float), rcond=1e-6)

    def _plain(self, flood: Flood) -> Arrays:
        assert self._saved is not None
        job = self._moved(with_snapshots(self._saved, slice(-1, None)), self._inputs(flood.model)[0])
        starts = {own: plain for own, _, plain in _PARTS} | {"maps[0]": "maps"}
        renamed = {
            n.replace(own, new, 1): job[n] for n in job for own, new in starts.items() if n.startswith(own)
        }
        return renamed | {name: job[name] for name in (SNAPSHOTS, "times", "map_times")}

    def _with_columns(self, process: TangentFlood) -> Arrays:
        assert self._saved is not None
        inputs, slopes = self._linearised(process)
        job, mixing = self._moved(self._saved, inputs), slopes @ self._inverse
        for name in job:
            if name.startswith(tuple(part[1] for part in _PARTS)):
                job[name] = np.moveaxis(_combined(job[name], mixing), -1, 1)
        return job

    def _moved(self, job: Arrays, inputs: np.ndarray) -> dict[str, np.ndarray]:
        """The job's states and series at other inputs. What was nowhere negative stays so."""
        moved, change = dict(job), (inputs - job["inputs"]) @ self._inverse
        for own, derivative, _ in _PARTS:
            for name in (name for name in job if name.startswith(derivative)):
                values = job[target := name.replace(derivative, own, 1)]
                new = values + _combined(job[name], change)
                moved[target] = np.maximum(new, 0) if values.min(initial=0) >= 0 else new
        return moved

    def _linearised(self, process: TangentFlood) -> tuple[np.ndarray, np.ndarray]:
        """The inputs, and their change along each column."""
        inputs, rates = self._inputs(model := process.flood.model)
        changes = self._values(eqx.combine(process.columns, model)).values()
        return inputs, np.hstack([change.reshape(len(change), -1) for change in changes]) * rates

    def _inputs(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The uncertain inputs as logarithms, or those of their odds; and each one's derivative in its value.

        The factor on the rain stays as it is, since the water then still balances after a linear change.
        """
        inputs, rates = [], []
        for name, value in self._values(model).items():
            value, room = value.ravel(), 1 - value.ravel() / bound_of(name)
            free = (value > 0) & (room > 0)
            value, room = np.where(free, value, 1), np.where(free, room, 1)
            inputs.append(value if name == "rain" else np.log(value / room))
            rates.append(np.ones_like(value) if name == "rain" else free / (value * room))
        return np.concatenate(inputs), np.concatenate(rates)

    def _values(self, model: Any) -> dict[str, np.ndarray]:
        names = sorted(self._space.cvs | self._space.columns)
        return {
            n: np.asarray(model.rain.factors if n == "rain" else model.parameter(n), float) for n in names
        }


def _combined(derivatives: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted sums over the columns, which are the second axis. Any rows of `weights` come last."""
    return np.tensordot(derivatives, weights.T.astype(derivatives.dtype), (1, 0))


def _with_first_rows(tree: Any, first: Any) -> Any:
    return jax.tree.map(lambda own, rows: np.concatenate([rows, own[len(rows) :]]), tree, first)
