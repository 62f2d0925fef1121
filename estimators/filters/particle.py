"""A constrained, regularised particle filter.

A plain particle filter collapses onto one particle when a sensor is precise or a state has no noise, and is
then sure of a wrong value. Here each particle is the centre of a Gaussian kernel, which a reading moves by
Kalman's rule. The kernels take a share of the cloud's covariance that falls as the particles grow in number
(Silverman's rule). They take all of it, as in an ensemble Kalman filter, where the cloud cannot be told from
a Gaussian, since weights would then add nothing but sampling error, and where a reading leaves too few in
play. After each random step, the cloud is given the mean and covariance that it should have.
"""

import zlib

import numpy as np

from estimators.arguments import require_whole
from estimators.filters.recursive import Knowledge, RecursiveFilter
from estimators.interface import Array, Estimate, Sample
from estimators.losses import Loss
from estimators.models.system import CONSTRAINT_SLACK, System
from estimators.native.buffers import Evaluator
from estimators.noise.mixture import Mixture
from estimators.noise.regimes import Noise

_FEWEST_IN_PLAY = 10
_SIGNIFICANT = 3.0  # standard errors


class ParticleFilter(RecursiveFilter):
    """Choose it for a few states whose distribution is far from Gaussian.

    Its random numbers are seeded by the estimate that it starts from and by the count of samples since.
    """

    def __init__(
        self,
        system: System,
        loss: Loss,
        noise: Noise | None = None,
        *,
        particles: int = 500,
        memory: int = 10,
    ) -> None:
        super().__init__(system, loss, noise, memory)
        require_whole("particles", particles, 2)
        size = len(system.states)
        self._count, self._share = particles, (4 / (particles * (size + 2))) ** (2 / (size + 4))
        self._advance_one, self._advance = Evaluator(system.advance), Evaluator(system.advance.map(particles))
        self._observe = Evaluator(system.expected.map(particles))
        self._excesses = None if system.constraints is None else Evaluator(system.constraints.map(particles))
        self.reset(system.usual_estimate)

    @np.errstate(all="ignore")
    def _start(self, estimate: Estimate) -> Knowledge:
        seed = zlib.crc32(estimate.mean.tobytes())
        draws = np.random.default_rng(seed).standard_normal((self._count, len(estimate.mean)))
        cloud = _matched(draws * np.sqrt(np.abs(estimate.covariance.diagonal())), estimate)
        return {
            "cloud": np.clip(cloud, self._system.lower, self._system.upper),
            "seed": np.array([seed, 1.0]),
        }

    def _after(self, known: Knowledge, sample: Sample) -> tuple[Knowledge, Estimate] | None:
        regime, (count, size) = self._noise.of(sample), known["cloud"].shape
        random = np.random.default_rng(known["seed"].astype(np.int64))
        if not np.isfinite(self._advance_one(known["cloud"][0], sample.mean_inputs, sample.elapsed)[0]).all():
            centre = self._advance_one(known["cloud"].mean(axis=0), sample.mean_inputs, sample.elapsed)[0]
            if not np.isfinite(centre).all():  # failing for each particle in turn could take seconds
                return None
        moved = self._advance(known["cloud"], sample.mean_inputs, sample.elapsed)[0].reshape(count, size)
        if (cloud := _finite(moved)) is None:
            return None
        estimate = _moments(cloud)
        if sample.process_variance.any():
            mean, variance = sample.drifted(estimate.mean), sample.process_variance.copy()
            estimate = Estimate(mean, estimate.covariance + np.diag(variance))
            for state, found in regime.disturbances.items():
                cloud[:, state] += found.at(random.standard_normal(count))
                variance[state] = max(variance[state] - found.sigma**2, 0.0)
            cloud = _matched(cloud + np.sqrt(variance) * random.standard_normal(cloud.shape), estimate)
        cloud = self._confined(cloud, estimate, sample)

        if (present := np.flatnonzero(np.isfinite(sample.readings))).size:
            expected = self._observe(cloud, sample.inputs)[0].reshape(count, -1)
            expected[:, ~np.isfinite(sample.readings) & ~np.isfinite(expected).all(axis=0)] = 0.0
            if (joint := _finite(np.hstack([cloud, expected]))) is None:
                return None
            for sensor in present.tolist():
                found_error, sigma = regime.errors.get(sensor), sample.sigmas[sensor]
                error = Mixture.single(0.0, sigma) if found_error is None else found_error.mixture
                joint = self._weighed(joint, size + sensor, sample.readings[sensor], sigma, error, random)
            estimate = _moments(joint[:, :size])
            cloud = self._confined(joint[:, :size], estimate, sample)
        # The covariance is that before the limits, which would shrink it to nothing.
        estimate = Estimate(cloud.mean(axis=0), estimate.covariance)
        return {"cloud": cloud, "seed": known["seed"] + [0, 1]}, estimate

    def _confined(self, cloud: Array, estimate: Estimate, sample: Sample) -> Array:
        """Each stray particle is put on the limit that it has crossed."""
        cloud = np.clip(cloud, self._system.lower, self._system.upper)
        if self._excesses is not None:
            excesses = self._excesses(cloud, sample.inputs)[0].reshape(len(cloud), -1)
            for index in np.flatnonzero(excesses.max(axis=1) > CONSTRAINT_SLACK):
                cloud[index] = self._limits.projected(cloud[index], estimate.covariance, sample.inputs)
        return cloud

    def _weighed(
        self,
        cloud: Array,
        column: int,
        reading: float,
        sigma: float,
        error: Mixture,
        random: np.random.Generator,
    ) -> Array:
        """The cloud after a reading of one of its columns."""
        prior, count = _moments(cloud), len(cloud)
        apart, cross = cloud - prior.mean, prior.covariance[column]
        innovation, spread = reading - prior.mean[column], cross[column]
        if not abs(innovation) < 1e100 or (doubt := self._doubt(innovation, spread + sigma**2)) is None:
            return cloud
        error_mean, error_sigma = error.moments
        noises = error.sigmas**2 + max(sigma**2 - error_sigma**2, 0.0) + doubt
        # A share that followed the reading more closely than this would bias the estimate.
        for share in (1.0,) if _looks_gaussian(apart, column) else (self._share, self._share**0.5, 1.0):
            centres, variances = np.sqrt(1 - share) * apart, share * spread + noises
            misses = innovation - centres[:, column, None] - (error.means - error_mean)
            scores = np.log(error.weights) - (misses**2 / variances + np.log(variances)) / 2
            weights = np.exp(scores - scores.max())
            weights /= weights.sum()
            if 1 / (weights.sum(axis=1) ** 2).sum() >= _FEWEST_IN_PLAY:
                break

        # Each pair of a particle and a component of the error is now a Gaussian of its own.
        pulls, weights = (share * misses / variances).ravel(), weights.ravel()
        means = np.repeat(centres, len(noises), axis=0) + pulls[:, None] * cross
        shift = weights @ means
        shrinkage = share**2 * weights @ np.tile(1 / variances, count)
        covariance = share * prior.covariance - shrinkage * np.outer(cross, cross)
        covariance += ((means - shift).T * weights) @ (means - shift)

        places = (np.arange(count) + random.random()) / count
        chosen = np.minimum(np.searchsorted(weights.cumsum(), places), len(weights) - 1)
        kernels = np.sqrt(share) * apart[random.permutation(count)]
        noise, variance = noises[chosen % len(noises)], variances[chosen % len(noises)]
        kernels -= (share * kernels[:, column] / (variance + np.sqrt(variance * noise)))[:, None] * cross
        return _matched(means[chosen] + kernels, Estimate(prior.mean + shift, covariance))


def _finite(cloud: Array) -> Array | None:
    """With copies in place of the particles for which the model is not defined, unless they are most."""
    finite = np.flatnonzero(np.abs(cloud).sum(axis=1) < 1e150)
    return cloud[np.resize(finite, len(cloud))] if 2 * len(finite) > len(cloud) else None


def _looks_gaussian(apart: Array, column: int) -> bool:
    """Whether a column's skew, its kurtosis and the curvature of the others on it could be sampling error."""
    scores = apart / (np.sqrt((apart**2).mean(axis=0)) + 1e-300)
    squares = scores[:, column] ** 2
    third = np.abs((squares - 1) @ scores).max() / np.sqrt(6 * len(apart))
    fourth = abs(squares @ squares - 3 * len(apart)) / np.sqrt(24 * len(apart))
    return bool(max(third, fourth) < _SIGNIFICANT)


def _moments(cloud: Array) -> Estimate:
    apart = cloud - cloud[0]  # exact for a state that is the same in all
    shift = apart.mean(axis=0)
    apart -= shift
    return Estimate(cloud[0] + shift, apart.T @ apart / len(cloud))


def _matched(cloud: Array, wanted: Estimate) -> Array:
    """The cloud, shifted and stretched to this mean and covariance."""
    found, deviation = _moments(cloud), np.sqrt(np.abs(wanted.covariance.diagonal()))
    unit = np.where(deviation > 0, deviation, 1.0)
    both = np.stack([found.covariance, wanted.covariance]) / np.outer(unit, unit)
    if not np.isfinite(both).all():
        return cloud * np.nan
    (have, want), vectors = np.linalg.eigh(both)
    whitening = (vectors[0] * np.where(have > 1e-12, np.abs(have) + 1e-300, np.inf) ** -0.5) @ vectors[0].T
    colouring = (vectors[1] * np.sqrt(np.maximum(want, 0.0))) @ vectors[1].T
    return np.asarray(wanted.mean + (cloud - found.mean) / unit @ (whitening @ colouring) * deviation)
