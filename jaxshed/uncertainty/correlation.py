"""The correlation of errors between sources, times and cells, applied by FFT on the host."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft

Vector = Float[np.ndarray, " size"]
_LOST_VARIANCE = 2e-3
"""The share of the embedding's spectrum that may be negative before the embedding is made larger."""
_LARGEST_EMBEDDING = 2**22
_BANDS, _STEPS_PER_CELL = 12, 4
"""Of the turning bands that make a random phase. With these, its variogram is isotropic to within 0.6 %."""


@dataclass(frozen=True)
class Block:
    """Standardised errors that are independent of all others, laid out as (source, time, row, column).

    Their correlation is a product: a matrix between sources, exp(−|Δt| / time), and exp(−distance / length).
    An axis along which the error is the same has size one.
    """

    names: tuple[str, ...]
    shape: tuple[int, int, int, int]
    between: tuple[tuple[float, ...], ...]
    memory: float = 0.0
    """The correlation from one time to the next."""
    length_in_cells: tuple[float, float] = (0.0, 0.0)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def label(self) -> str:
        return " + ".join(self.names)

    def correlate(self, vector: Vector) -> Vector:
        """The correlation matrix times `vector`."""
        return self._filter(vector.reshape(-1, *self.shape[2:]), 1.0)

    def sample(self, random: np.random.Generator) -> Vector:
        sources, times, *plane = self.noise_shape
        return self._filter((random.standard_normal(plane) for _ in range(sources * times)), 0.5)

    def sample_phasor(self, random: np.random.Generator) -> Complex[np.ndarray, " size"]:
        """A complex error whose real and imaginary parts each have half of the covariance.

        Each plane is exp(iφ), before sources and times are mixed. Its modulus is one, so the squared response
        of an output that depends on a small area alone is its variance, with no sampling error.
        """
        phases = (_phase(self.shape[2:], self.length_in_cells, random) for _ in np.ndindex(self.shape[:2]))
        return self._mix(np.array([np.exp(1j * phase) for phase in phases]), 0.5)

    def colour(self, noise: np.ndarray) -> Vector:
        """Turn independent errors of `noise_shape` into correlated ones."""
        return self._filter(noise.reshape(-1, *noise.shape[2:]), 0.5)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        if not any(self.length_in_cells):
            return self.shape
        return self.shape[:2] + _embedding(self.shape[2:], self.length_in_cells)[0]

    @property
    def largest_torus(self) -> int:
        """The most cells that the FFT may work on. Finding this allocates nothing."""
        if not any(self.length_in_cells):
            return 0
        return max(map(math.prod, _tori(self.shape[2:], self.length_in_cells)))

    def _filter(self, planes: Iterable[np.ndarray], power: float) -> Vector:
        """The planes of each source and time come in turn, since a torus may be many times the grid."""
        rows, cols = self.shape[2:]
        if any(self.length_in_cells):
            torus, spectrum = _embedding((rows, cols), self.length_in_cells)
            gain = spectrum**power
            planes = (fft.irfft2(fft.rfft2(plane, torus) * gain, torus)[:rows, :cols] for plane in planes)
        return self._mix(np.array([plane.copy() for plane in planes]), power)

    def _mix(self, planes: np.ndarray, power: float) -> np.ndarray:
        """Apply a power of the correlation between times, and of that between sources."""
        times, values = self.shape[1], planes.reshape(self.shape)
        lags = np.abs(np.subtract.outer(np.arange(times), np.arange(times)))
        values = np.einsum("ab,sbrc->sarc", _power(self.memory**lags, power), values, optimize=True)
        return np.tensordot(_power(np.array(self.between), power), values, 1).ravel()


def _phase(shape: tuple[int, ...], lengths: tuple[float, float], random: np.random.Generator) -> np.ndarray:
    """A random phase φ with E exp(i Δφ) = exp(−distance), where distance is in correlation lengths.

    That holds if Δφ is normal with a variance of twice the distance, as in Lévy's Brownian field. The method
    of turning bands makes one as a sum of random walks, each of which varies along one direction only.
    """
    if not any(lengths):
        return random.uniform(0, 2 * np.pi, shape)
    step = 1 / (_STEPS_PER_CELL * max(lengths))
    down, across = (np.arange(n) / (length * step) for n, length in zip(shape, lengths, strict=True))
    walks = np.zeros(shape)
    for angle in np.pi * (np.arange(_BANDS) + random.uniform()) / _BANDS:
        along = np.add.outer(down * np.cos(angle), across * np.sin(angle))
        steps = (along + (random.uniform() - along.min())).astype(int)
        walks += np.cumsum(random.standard_normal(steps.max() + 1))[steps]
    # The mean of |cos| over the directions is 2 / π.
    return random.uniform(0, 2 * np.pi) + np.sqrt(np.pi * step / _BANDS) * walks


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) ** power @ vectors.T


@functools.lru_cache(8)
def _embedding(shape: tuple[int, ...], lengths: tuple[float, float]) -> tuple[tuple[int, ...], np.ndarray]:
    """A torus that holds the grid, and the eigenvalues of the correlation on it (circulant embedding)."""
    diameter = _diameter(shape, lengths)
    for torus in _tori(shape, lengths):
        down, across = (np.abs(fft.fftfreq(n, c / n)) for n, c in zip(torus, lengths, strict=True))
        correlation = _levelled(np.hypot(down[:, None], across), diameter, min(down.max(), across.max()))
        spectrum = np.maximum(fft.rfft2(correlation).real, 0)
        variance = fft.irfft2(spectrum, torus)[0, 0]
        if variance < 1 + _LOST_VARIANCE:
            break
    return torus, spectrum / variance


def _tori(shape: tuple[int, ...], lengths: tuple[float, float]) -> Iterator[tuple[int, ...]]:
    """The shapes to try, smallest first."""
    for growth in (1, 2, 4):
        # Past seven correlation lengths, what wraps around the torus is under a thousandth.
        margins = [min(growth * _diameter(shape, lengths), 7) * length for length in lengths]
        torus = tuple(fft.next_fast_len(n + math.ceil(m), True) for n, m in zip(shape, margins, strict=True))
        yield torus
        if 3 * math.prod(torus) > _LARGEST_EMBEDDING:
            return


def _diameter(shape: tuple[int, ...], lengths: tuple[float, float]) -> float:
    """Of the grid, in correlation lengths."""
    return math.hypot(*(n / length for n, length in zip(shape, lengths, strict=True)))


def _levelled(distance: np.ndarray, start: float, end: float) -> np.ndarray:
    """exp(−distance), flattened between `start`, the grid's diameter, and `end`, where the torus wraps.

    A kink there would make some eigenvalues negative.
    """
    span = min(end - start, 2)
    if span <= 0:
        return np.exp(-distance)
    beyond = np.clip(distance - start, 0, span)
    return np.exp(-np.minimum(distance, start)) * (1 - beyond + beyond**2 / (2 * span))
