"""What every kind of model shares: it knows its data's names and shapes, and can be saved."""

import os
import pickle
from typing import Any, ClassVar, Self

import cloudpickle
import numpy as np

from scsi_jax import io
from scsi_jax.channels.identification.compatibility import other_channel, same_channel
from scsi_jax.channels.identification.fingerprint import Fingerprint
from scsi_jax.channels.registry import describe, has_user_code, rebuild
from scsi_jax.core.channel import Channel
from scsi_jax.errors import InputError, warn
from scsi_jax.observations.arrays import fingerprint
from scsi_jax.observations.schema import Schema, require_same_schema
from scsi_jax.spaces.bounds import Bounds
from scsi_jax.spaces.shapes import Shape
from scsi_jax.store import storage
from scsi_jax.store.storage import Archive


class Saved:
    """A kind of model gives `kind`, `_state` and `_from_state`, and is listed in ``load.KINDS``."""

    kind: ClassVar[str]

    def __init__(self, schema: Schema, channel: Channel, shape: Shape):
        self._schema, self._channel, self._shape = schema, channel, tuple(shape)
        self._bounds: Bounds | None = None
        self._simulator: Fingerprint | None = None  # that of the user's code in the channel

    @property
    def shape(self) -> Shape:
        """The shape of one clean example."""
        return self._shape

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of a clean example's columns, if it has the shape of a table's named rows."""
        return self._schema.columns if self._shape == self._schema.shape else None

    @property
    def clean_examples(self) -> int:
        """How many clean examples its training saw."""
        return 0

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model into the folder ``path``, replacing only an earlier model."""
        storage.save(path, self._whole_archive())

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what `save` writes, and the user's code as cloudpickle packs it."""
        packed = {}
        for name, code in self._user_code().items():
            try:
                packed[name] = cloudpickle.dumps(code)
            except Exception as error:  # Pickling runs the hooks of whatever the code holds.
                self._do_without(self._archive(), name, f"cannot be pickled ({error})")
        return _unpickled, (type(self), *storage.to_plain(self._whole_archive()), packed)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The user's code is shared, as `copy.deepcopy` shares any function."""
        archive = storage.from_plain(*storage.to_plain(self._whole_archive()))
        return self._from_archive(
            archive, **{"channel": self._channel, **self._user_code()}, is_own=True
        )

    def _user_code(self) -> dict[str, Any]:
        """What an archive cannot hold, by the keyword under which `_from_archive` takes it."""
        return {"channel": self._channel} if has_user_code(self._channel) else {}

    @staticmethod
    def _do_without(archive: Archive, name: str, fault: str) -> None:
        """Warn that a pickled model loses the user's code, or refuse if it could not restore."""
        remedy = "Define it in a module that can be imported, and open files and locks inside it."
        if name == "method":
            return warn(f"The model's method {fault}, so the copy has none. {remedy}")
        stages = archive.header["channel"]
        if name != "channel" or any(stage.get("needed_to_restore") for stage in stages):
            raise InputError(f"The model needs its {name}, which {fault}. {remedy}")
        warn(f"The model's simulator {fault}, so the copy can restore but not simulate. {remedy}")

    def _whole_archive(self) -> Archive:
        """With any parts that have so far been left in a work directory."""
        return self._archive()

    def _state(self) -> Archive:
        """What this kind adds: plain values for JSON, and arrays by name."""
        raise NotImplementedError

    @classmethod
    def _from_state(cls, state: Archive, schema: Schema, channel: Channel, shape: Shape) -> Self:
        """The inverse of `_state`. A `KeyError` or a `ValueError` means a damaged file."""
        raise NotImplementedError

    def _archive(self) -> Archive:
        header, arrays = self._state()
        shared = {
            "kind": self.kind,
            "channel": describe(self._channel),
            "schema": self._schema.to_json(),
            "signal_shape": self._shape,
            "bounds": self._bounds and self._bounds.to_json(),
        }
        if self._simulator:
            shared["simulator"] = self._simulator.to_text()
        return Archive(header | shared, arrays)

    @classmethod
    def _from_archive(cls, archive: Archive, channel: Channel | None, is_own: bool = False) -> Self:
        """A ``channel`` is tested against the model's, unless it ``is_own``."""
        header = archive.header
        schema, shape = Schema.from_json(header["schema"]), tuple(header["signal_shape"])
        bounds = Bounds.from_json(header["bounds"])
        simulator = Fingerprint.from_text(header["simulator"]) if "simulator" in header else None
        if channel is not None and not is_own:
            require_same_schema(channel, schema, shape, bounds)
            channel = same_channel(channel, header["channel"], simulator)
        model = cls._from_state(archive, schema, channel or rebuild(header["channel"]), shape)
        model._bounds, model._simulator = bounds, simulator
        return model

    def _require_own(self, channel: Channel) -> None:
        """Refuse to go on with a simulator that has changed since the fit."""
        if self._simulator and (difference := self._simulator.difference(channel)):
            raise other_channel(difference)

    def _fingerprint(self) -> str:
        """Tells a sampler that was trained on this model's output from one trained on another's."""
        arrays = self._state().arrays
        return fingerprint(
            *(np.reshape(arrays[name], (1, -1)) for name in sorted(arrays) if np.size(arrays[name]))
        )

    def _inherited(self) -> dict[str, Any]:
        """The settings that such a sampler takes from this model."""
        return {}

    def _bounded(self, x: np.ndarray) -> np.ndarray:
        return x if self._bounds is None else self._bounds.clip(x)

    def _as_table(self, x: np.ndarray) -> io.Table:
        return io.named(x, self.columns, self._schema.units if self.columns else None)

    def _require_shape(self, found: Shape, name: str) -> None:
        if tuple(found) != self._shape:
            raise InputError(
                f"{name} have shape {tuple(found)}, but this model's signals have {self._shape}. "
                "Give examples like those that it returns, along the first axis."
            )


def _unpickled(
    kind: type[Saved], text: str, arrays: dict[str, np.ndarray], packed: dict[str, bytes]
) -> Saved:
    archive, code = storage.from_plain(text, arrays), dict[str, Any](channel=None)
    for name, content in packed.items():
        try:
            code[name] = pickle.loads(content)
        except Exception as error:  # Loading imports the user's modules.
            kind._do_without(archive, name, f"cannot be unpickled here ({error})")
    return kind._from_archive(archive, **code, is_own=True)
