"""The two figures of the Gaussian case study, from its closed forms."""

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from scsi_jax.errors import require_integer
from scsi_jax.experiments.baselines import gaussian

PICTURES = "convergence", "contraction"

# Name: (label, colour, ε, the power of k that the paper draws beside it).
_SCHEMES = {"ode": ("ODE (ε = 0)", "#D55E00", 0.0, -2), "em": ("EM (ε = 1)", "#009E73", 1.0, -1)}
_SNRS = {"low": 0.1, "moderate": 1.0, "high": 10.0}
_ROUNDING = 1e-24  # Below this a squared error is rounding, and says nothing of a rate.


def run(
    picture: str, *, dimension: int = 64, iterations: int = 1000, pairs: int = 200, seed: int = 0
) -> tuple[Figure, dict[str, float]]:
    """Draw the ``"convergence"`` of the outer iteration, or the ``"contraction"`` of one step.

    Covariances are Wishart matrices with as many degrees of freedom as dimensions. The SNR is
    their mean eigenvalue: 1 for the convergence, and 0.1, 1 and 10 for the contraction.

    Returns:
        The picture and its numbers. ``slope_ode`` and ``slope_em`` are the log-log slopes of
        ``‖Σ − Σ_k‖²`` over the last nine tenths of the iterations. For each SNR, such as ``low``,
        ``contracting_low_snr`` is the share of pairs with ``R < 1``, and ``median_ratio_low_snr``
        is the median of ``R``.
    """
    require_integer(1, dimension=dimension, pairs=pairs)
    require_integer(2, iterations=iterations)
    require_integer(0, seed=seed)
    rng = np.random.default_rng(seed)
    truth = _wishart(rng, dimension)
    if picture == "convergence":
        return _convergence(truth, iterations)
    return _contraction(rng, dimension, pairs)


def _wishart(rng: np.random.Generator, dimension: int) -> gaussian.Matrix:
    factor = rng.standard_normal((dimension, dimension))
    return factor @ factor.T / dimension


def _errors(truth: gaussian.Matrix, epsilon: float, iterations: int) -> Float[np.ndarray, " k"]:
    mean, cov = np.zeros(len(truth)), np.eye(len(truth))
    errors = np.empty(iterations)
    for k in range(iterations):
        _, cov = gaussian.update(mean, cov, mean, truth, epsilon)
        errors[k] = np.sum((truth - cov) ** 2)
    return errors


def _convergence(truth: gaussian.Matrix, iterations: int) -> tuple[Figure, dict[str, float]]:
    figure = Figure(figsize=(5.6, 4.2), layout="constrained")
    axes = figure.subplots()
    k = np.arange(1.0, iterations + 1)
    summary = {}
    for name, (label, colour, epsilon, power) in _SCHEMES.items():
        errors = _errors(truth, epsilon, iterations)
        usable = max(2, int(np.sum(errors > _ROUNDING)))
        tail = slice(usable // 10, usable)
        slope = summary[f"slope_{name}"] = float(
            np.polyfit(np.log(k[tail]), np.log(np.maximum(errors[tail], _ROUNDING)), 1)[0]
        )
        axes.loglog(k, errors, color=colour, label=f"{label}, slope {slope:.2f}")
        axes.loglog(k, errors[0] * k**power, "--", color=colour, lw=1, label=f"$k^{{{power}}}$")
    axes.set(xlabel="Outer iteration $k$", ylabel=r"$\|\Sigma - \Sigma_k\|_F^2$")
    axes.set_title(f"Convergence in {len(truth)} dimensions")
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, summary


def _contraction(
    rng: np.random.Generator, dimension: int, pairs: int
) -> tuple[Figure, dict[str, float]]:
    figure = Figure(figsize=(10.5, 3.8), layout="constrained")
    summary = {}
    for axes, (name, snr) in zip(figure.subplots(1, len(_SNRS)), _SNRS.items(), strict=True):
        cost, distance = np.empty((2, pairs))
        for i in range(pairs):
            a, b = snr * _wishart(rng, dimension), snr * _wishart(rng, dimension)
            cost[i], distance[i] = gaussian.transport_cost(a, b), gaussian.wasserstein(a, b)
        share = summary[f"contracting_{name}_snr"] = float(np.mean(cost < distance))
        summary[f"median_ratio_{name}_snr"] = float(np.median(cost / distance))

        low, high = min(cost.min(), distance.min()), max(cost.max(), distance.max())
        limits = (low - 0.08 * (high - low), high + 0.08 * (high - low))
        axes.scatter(cost, distance, s=9, color="#0072B2", alpha=0.5, linewidths=0)
        axes.plot(limits, limits, color="#D55E00", lw=1, label="$R = 1$")
        axes.set(xlim=limits, ylim=limits, aspect="equal")
        axes.set(xlabel=r"Transport cost $\mathcal{T}(A; B)$", ylabel="$W_2^2(A, B)$")
        axes.set_title(f"SNR {snr:g}: $R < 1$ for {share:.0%} of pairs", fontsize=11)
        axes.legend(frameon=False, loc="lower right")
        axes.spines[["top", "right"]].set_visible(False)
    return figure, summary
