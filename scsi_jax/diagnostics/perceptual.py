"""Metrics that judge images through a pretrained network."""

import hashlib
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from scsi_jax.arrays import as_real
from scsi_jax.diagnostics import pretrained
from scsi_jax.diagnostics.metrics import as_pairs
from scsi_jax.errors import InputError, require_choice
from scsi_jax.spaces.shapes import is_image, with_channel_axis

__all__ = ["load_metric"]

Images = Float[np.ndarray, "n *image"]
Metric = Callable[[Images, Images], float]

_LOADERS: dict[str, Callable[[str], Callable[..., np.ndarray]]] = {
    "lpips": pretrained.load_lpips,
    "fid": pretrained.load_inception,
    "fd_dinov2": pretrained.load_dinov2,
    "fd_resnet": pretrained.load_resnet,
}
METRICS = tuple(_LOADERS)

_BATCH = 32
_SETS_REMEMBERED = 8


def load_metric(name: str, weights: str = "") -> Metric:
    """Load a network now, and return ``metric(estimate, truth)``. Lower is better.

    Images are grey or RGB, and are clipped to [0, 1]. An image with a NaN makes the result NaN.

    Args:
        name: ``"lpips"`` is a mean over pairs. ``"fid"``, ``"fd_dinov2"`` and ``"fd_resnet"`` are
            Fréchet distances between two sets, on the features of Inception, DINOv2 and
            ResNet-18. They depend strongly on the size of the sets, so report that and the floor
            between two clean sets beside them.
        weights: A folder, or ``hf://owner/name`` for a repository on the Hugging Face hub.
            By default they are downloaded from their usual place.

    Raises:
        InputError: If the metric's extra is not installed, or its weights cannot be loaded.
    """
    require_choice(METRICS, metric=name)
    try:
        network = _LOADERS[name](weights)
    except InputError:
        raise
    except Exception as error:  # Hubs and file formats each raise their own kinds.
        cause = str(error).strip().partition("\n")[0]
        raise InputError(
            f"The weights for {name} did not load from {weights or 'their usual place'} "
            f"({type(error).__name__}: {cause}). Download them on a machine with a network and "
            "name their folder as the weights; docs/configs.md lists the files."
        ) from error
    return _mean_over_pairs(network) if name == "lpips" else _between_sets(network)


def frechet_distance(a: Float[np.ndarray, "n d"], b: Float[np.ndarray, "m d"]) -> float:
    """``‖μ_a − μ_b‖² + tr(Σ_a + Σ_b − 2 (Σ_a Σ_b)^½)`` between Gaussians fitted to two samples.

    With ``Σ = RᵀR``, the trace of the root is the sum of the singular values of ``R_a R_bᵀ``.
    That form stays accurate with fewer examples than features, where the covariances are singular.
    """
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return float("nan")
    a, b = np.asarray(a, np.float64), np.asarray(b, np.float64)
    r_a, r_b = (np.linalg.qr(x - x.mean(axis=0), "r") / np.sqrt(len(x) - 1) for x in (a, b))
    spread = np.sum(r_a**2) + np.sum(r_b**2) - 2 * np.linalg.norm(r_a @ r_b.T, "nuc")
    return float(np.sum((a.mean(axis=0) - b.mean(axis=0)) ** 2) + max(spread, 0))


def _mean_over_pairs(distances: Callable[..., np.ndarray]) -> Metric:
    def metric(estimate: Images, truth: Images) -> float:
        return float(_in_batches(distances, *as_pairs(estimate, truth)).mean())

    return metric


def _between_sets(features: Callable[..., np.ndarray]) -> Metric:
    remembered: dict[tuple, np.ndarray] = {}

    def of(x: Images) -> np.ndarray:
        key = (x.shape, hashlib.sha256(np.ascontiguousarray(x).data).digest())
        remembered[key] = remembered.pop(key) if key in remembered else _in_batches(features, x)
        if len(remembered) > _SETS_REMEMBERED:
            del remembered[next(iter(remembered))]  # the one that was used longest ago
        return remembered[key]

    def metric(estimate: Images, truth: Images) -> float:
        estimate, truth = as_real(estimate, "estimate"), as_real(truth, "truth")
        if min(len(estimate), len(truth)) < 2:
            raise InputError("A Fréchet distance needs two images or more in each set.")
        if np.isnan(estimate).any() or np.isnan(truth).any():
            return float("nan")
        return frechet_distance(of(estimate), of(truth))

    return metric


def _in_batches(network: Callable[..., np.ndarray], *sets: Images) -> np.ndarray:
    starts = range(0, len(sets[0]), _BATCH)
    return np.concatenate([network(*(_to_rgb(x[i : i + _BATCH]) for x in sets)) for i in starts])


def _to_rgb(x: Images) -> pretrained.RGB:
    shape = with_channel_axis(x.shape[1:])
    if not is_image(shape) or shape[-1] not in (1, 3):
        raise InputError(
            f"Examples have shape {x.shape[1:]}. Perceptual metrics need grey or RGB images."
        )
    x = np.asarray(x, np.float32).reshape(len(x), *shape).clip(0, 1)
    return np.repeat(x, 3 // shape[-1], axis=-1)
