"""What is known about a channel, whether it was declared or measured."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, Float, Scalar

from scsi_jax.core.batch import Batch, Observation, namespace
from scsi_jax.errors import (
    InputError,
    require_choice,
    require_integer,
    require_non_negative,
    require_positive,
)

BackProject = Callable[[Observation, tuple[int, ...]], Float[Array, "*signal"]]
Invert = Callable[[Observation, Scalar], Float[Array, "*signal"]]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class LinearGaussian:
    """The likelihood ``y = matrix @ x + offset + noise``, in the units of the data.

    Attributes:
        std: The standard deviation of the noise: one number, or one for each column of ``y``.
        matrix: Of shape ``(len(y), len(x))``, or a number for that multiple of the identity.
            ``None`` is a linear map that is not written out, and may depend on the latents.
        offset: One number, or one for each column of ``y``.
        correlation: That of the noise, between the columns of ``y``. ``None`` if there is none.
        degrees_of_freedom: Makes the noise Student's t, with ``std`` as its scale.
        std_from: The index of an array that scales each row's noise. The arrays of ``known`` count
            first, then those of the latent.
        std_power: The power of that array: 1 for a std, 0.5 for a variance, -0.5 for a weight.
        mask_from: The index of an array that is 0 where a value was not seen.
    """

    std: Any = 0.0
    matrix: Any = 1.0
    offset: Any = 0.0
    correlation: Any = None
    degrees_of_freedom: float | None = None
    std_from: int | None = None
    std_power: float = 1.0
    mask_from: int | None = None

    def __post_init__(self) -> None:
        require_non_negative(std=self.std)
        if self.degrees_of_freedom is not None:
            require_positive(degrees_of_freedom=self.degrees_of_freedom)
        if np.ndim(self.matrix) not in (0, 2):
            raise InputError(
                f"matrix has shape {np.shape(self.matrix)}. Give one number, or a row for each "
                "value of y and a column for each value of x. For gains, give np.diag(gains)."
            )

    @property
    def is_identity(self) -> bool:
        """Whether ``y`` is ``x`` plus noise."""
        return np.ndim(self.matrix) == 0 and self.matrix == 1 and not np.any(self.offset)


@dataclasses.dataclass(frozen=True)
class Marker:
    """How a simulator shows what it hid, unless it returns a mask of 1 and 0 as its last latent.

    Attributes:
        value: What stands in a hidden place. In ``y`` it may be NaN.
        source: Where it stands: in ``"y"``, or in an array of the ``"latent"`` or of ``"known"``.
        index: Which of their arrays, with those of a dict in the order of its keys.
        whole_pixels: A pixel is hidden only if all its colours, which come last, hold the value.

    Examples:
        >>> import jax, numpy as np, scsi_jax as scsi
        >>> def detector(rng, x):
        ...     return np.where([True, False, True], x, -999)
        >>> facts = scsi.channels.Structure(marker=scsi.channels.Marker(-999), exact=True)
        >>> channel = scsi.channels.from_numpy(detector, structure=facts)
        >>> scsi.observe(jax.random.key(0), channel, np.ones((1, 3))).latent.tolist()
        [[1.0, 0.0, 1.0]]
    """

    value: float
    source: Literal["y", "latent", "known"] = "y"
    index: int = dataclasses.field(default=0, kw_only=True)
    whole_pixels: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        require_choice(("y", "latent", "known"), source=self.source)
        require_integer(0, index=self.index)
        is_number = np.ndim(self.value) == 0 and np.asarray(self.value).dtype.kind in "biuf"
        if not is_number or np.isinf(self.value) or (np.isnan(self.value) and self.source != "y"):
            raise InputError(f"value is {self.value!r}. Give a finite number, or NaN for one in y.")


def marked_mask(marker: Marker, batch: Batch, shift: Any = 0.0, scale: Any = 1.0) -> Any:
    """The mask of one observation or of several, whose ``y`` may be standardised."""
    xp, y = namespace(batch), batch.y
    arrays = {"y": y, "latent": batch.latents, "known": batch.known}[marker.source]
    array = next(iter(jax.tree.leaves(arrays)[marker.index :]), None)
    if array is None or (y.size and array.size not in (y.size, y.size // y.shape[-1])):
        raise InputError(
            f"The marker needs array {marker.index} of the {marker.source}, with a value for each "
            "value or pixel of y, and the simulator has none such. Correct one of the two."
        )
    value = (marker.value - shift) / scale if marker.source == "y" else marker.value
    array = array.reshape(*y.shape[:-1], y.shape[-1] if array.size == y.size else 1)
    is_hidden = xp.isclose(array, value, rtol=1e-6, atol=0, equal_nan=True)
    return ~(is_hidden.all(axis=-1, keepdims=True) if marker.whole_pixels else is_hidden)


def marker_to_json(marker: Marker) -> dict[str, Any]:
    """With the value as text, since JSON has no NaN."""
    return vars(marker) | {"value": repr(float(marker.value))}


def marker_from_json(saved: dict[str, Any] | None) -> Marker | None:
    return Marker(**{**saved, "value": float(saved["value"])}) if saved else None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Structure:
    """Facts about a channel that a method may use. Each default claims nothing.

    A built-in channel declares its own, `chain` composes them, and `identify` measures those of a
    black box. Methods trust what is declared, so a false claim gives a wrong law.

    Attributes:
        pointwise: Each value is corrupted on its own, and there is no latent but a mask.
        masked: The last array of the latent is a mask: 1 where ``y`` was seen, and 0 elsewhere.
        marker: Where else the mask is read from. It implies ``masked``.
        gap: The side of the holes that the mask makes, in pixels.
        exact: What was seen equals the signal.
        like_signal: Whether ``y`` lies near ``x`` and moves with it, so that a transport can start
            from ``y``.
        discrete: Whether a column of ``y`` repeats its values, as counts and clipped values do.
        linear: The likelihood, before any limits and mask, if it is a `LinearGaussian`.
        error_bars: The channel takes ``known`` as `error_bars` does, and adds noise of that size.
        limits: ``(low, high)``, at which ``y`` is cut off at the end. Each is one number or one
            for each column, and infinite for no limit.
        kernel: The blur, if it is the same everywhere: ``(h, w)``, ``(h, w, colours)`` or
            ``(depth, h, w, colours)`` with odd sides, or ``(w,)`` for the same taps along every
            axis. ``[1]`` says that there is none.
        response: For each colour, the mean and the noise of ``y`` at each level of the signal.
            Only `identify` makes these.
        counts: The channel works in a camera's counts, also on integer frames that `fit` reads
            from 0 to 1.
        block: The channel treats an image alike only after shifts by multiples of this, as JPEG's
            blocks do.
        signal_shape: The shape of ``x``, if the channel takes no other.
        confusion: The chance of each report of each category, as ``(column, true, reported)``, if
            each value of ``y`` is one on its own. A column of zeros is no report of a category.
        back_project: ``back_project(observation, shape)`` is a cheap, deterministic first estimate
            of a signal of that shape, where ``y`` has another. Both are in the units of the data.
        invert: ``invert(observation, variance)`` is a regularised inverse, in the units of the
            data, under later noise of that variance. A transport may start from it.
        operator: The linear map to ``y``, before any noise, if it is a part of k-space. A network
            holds its estimates to the data through it. Only `fourier_mask` and `identify` make one.
        severity: ``severity(latent)`` is the size of the corruption over its usual size, for a
            channel whose latent is one number.

    Examples:
        >>> import scsi_jax as scsi
        >>> noisy = scsi.channels.chain(*[scsi.channels.gaussian_noise(std) for std in (3, 4)])
        >>> noisy.structure.pointwise, float(noisy.structure.linear.std)
        (True, 5.0)
    """

    pointwise: bool = False
    masked: bool = False
    marker: Marker | None = None
    gap: int = 0
    exact: bool = False
    like_signal: bool | None = None
    discrete: bool | None = None
    linear: LinearGaussian | None = None
    error_bars: bool = False
    limits: tuple[Any, Any] | None = None
    kernel: Any = None
    response: tuple[Any, ...] | None = None
    counts: bool = False
    block: int = 1
    signal_shape: tuple[int, ...] | None = None
    confusion: Any = None
    back_project: BackProject | None = None
    invert: Invert | None = None
    operator: Any = None
    severity: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        require_integer(0, gap=self.gap)
        require_integer(1, block=self.block)
        if not isinstance(self.linear, LinearGaussian | None):
            raise InputError(
                f"linear is {self.linear!r}. Give a scsi.channels.LinearGaussian(std=...)."
            )
        if not isinstance(self.marker, Marker | None):
            raise InputError(f"marker is {self.marker!r}. Give a scsi.channels.Marker(value).")
        if self.marker:
            vars(self)["masked"] = True
        if self.limits is not None and not (np.iterable(self.limits) and len(self.limits) == 2):
            raise InputError(f"limits is {self.limits!r}. Give (low, high), with inf for no limit.")
        if self.limits is not None:
            vars(self)["limits"] = tuple(np.asarray(end, float) for end in self.limits)
        if self.signal_shape is not None:
            for size in (shape := tuple(np.ravel(self.signal_shape).tolist())):
                require_integer(1, signal_shape=size)
            vars(self)["signal_shape"] = shape
        if self.exact and self.linear is None:
            vars(self)["linear"] = LinearGaussian()
        sides = np.shape(self.kernel)
        is_odd = np.all(np.mod(sides[: max(2, len(sides) - 1)], 2))
        if self.kernel is not None and not (0 < len(sides) <= 4 and is_odd):
            raise InputError(
                f"kernel has shape {sides}. Give (w,), (h, w), (h, w, colours) or "
                "(depth, h, w, colours), with odd sides so that it has a centre."
            )

    def facts(self) -> dict[str, Any]:
        """The facts that differ from their defaults, by name."""
        facts = ((field, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {
            field.name: value
            for field, value in facts
            if value is not None and (field.default is None or value != field.default)
        }

    def __repr__(self) -> str:
        shown = self.facts().items()  # The tables of a response would fill a screen.
        facts = (f"{name}={'(...)' if name == 'response' else repr(fact)}" for name, fact in shown)
        return f"Structure({', '.join(facts)})"
