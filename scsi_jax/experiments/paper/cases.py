"""The paper's problems, each as a shipped config with some values changed."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Case(NamedTuple):
    """``name`` is that of its folders, and ``title`` that of its rows."""

    name: str
    title: str
    config: str
    values: Mapping[str, Any]

    def varied(self, suffix: str, values: Mapping[str, Any]) -> "Case":
        return self._replace(name=f"{self.name}-{suffix}", values={**self.values, **values})

    def by_sde(self) -> "Case":
        return self.varied("sde", {"transport.dynamics": "sde"})


def _noisy(case: Case, noise: float) -> Case:
    if not noise:
        return case
    noisy = case.varied(f"noise-{noise:g}", {"channel.noise": noise})
    return noisy._replace(title=f"{case.title}, noise {noise:g}")


def mask(percent: int = 50, noise: float = 0.0) -> Case:
    rate = {"channel.rate": percent / 100}
    return _noisy(Case(f"mask-{percent}", f"{percent}% masked", "cifar_mask", rate), noise)


def blur(noise: float) -> Case:
    return _noisy(Case("blur", "Blur", "cifar_blur", {}), noise)


def poisson(rate: float) -> Case:
    values = {"channel.noise": 0.0, "channel.poisson": rate}
    return Case(f"blur-poisson-{rate:g}", f"Blur, Poisson {rate:g}", "cifar_blur", values)


def motion(size: int = 5, noise: float = 0.0) -> Case:
    case = Case(f"motion-{size}", f"Motion {size}", "cifar_motion", {"channel.size": size})
    return _noisy(case, noise)


def jpeg(best: int = 100) -> Case:
    return Case(f"jpeg-{best}", f"JPEG 10 to {best}", "celeba_jpeg", {"channel.max_quality": best})


def moons(noise: float) -> Case:
    return _noisy(Case("moons", "Two moons", "two_moons", {}), noise)


def _quasars(resolution: float, low: float, high: float) -> Case:
    values = {"channel.resolution": resolution, "channel.min_snr": low, "channel.max_snr": high}
    title = f"Resolution {resolution:g}, SNR {low:g} to {high:g}"
    return Case(f"quasars-{resolution:g}", title, "quasars", values)


QUASARS = _quasars(5000.0, 0.5, 2.0), _quasars(50.0, 30.0, 50.0)
RESTORED = mask(), mask(noise=0.1), blur(0.1), blur(0.25), motion(), motion(noise=0.1)
PICTURED = mask(), blur(0.1), motion(noise=0.1)
MASKS = mask(25), mask(50), mask(75)
