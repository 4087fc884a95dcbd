"""What a `Model` and a `Generator` share: a law, and the one way of saving and copying it."""

import os
import pickle
from typing import Any, Self

import cloudpickle
import numpy as np

from scsi_jax.channels.registry import has_user_code
from scsi_jax.core.channel import as_given
from scsi_jax.errors import InputError, warn
from scsi_jax.methods.law import Law
from scsi_jax.methods.setup import from_header
from scsi_jax.spaces.shapes import Shape
from scsi_jax.spaces.space import Space, as_complex, in_given_order
from scsi_jax.store import storage
from scsi_jax.store.storage import Archive


class Saved:
    """Holds a law, which has all of its state."""

    def __init__(self, law: Law):
        self.law = law

    @property
    def space(self) -> Space:
        """What one clean example is: its shape, axes, columns, units and bounds."""
        return as_complex(self._real_space, self.law.schema.pairings.x)

    @property
    def _real_space(self) -> Space:
        """In the user's order, with complex values as their pairs."""
        return in_given_order(self.law.space, self.law.setup.axes)

    @property
    def shape(self) -> Shape:
        """The shape of one clean example."""
        return self.space.shape

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of a clean example's columns, if it has the shape of a table's named rows."""
        return self.space.columns

    @property
    def clean_examples(self) -> int:
        """How many clean examples its training saw, or that of the model behind its examples."""
        return self.law.clean_examples

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model into the folder ``path``, replacing only an earlier model."""
        storage.save(path, _whole_archive(self.law))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what `save` writes, and the user's code as cloudpickle packs it."""
        archive, setup, packed = _whole_archive(self.law), self.law.setup, {}
        code = {"law": type(self.law), "method": setup.method}
        code |= {"symmetry": setup.symmetry} if setup.symmetry else {}
        for name, part in (code | {"channel": as_given(setup.channel)}).items():
            try:
                if name in code or has_user_code(part):
                    packed[name] = cloudpickle.dumps(part)
            except Exception as error:  # Pickling runs the hooks of whatever the code holds.
                _do_without(archive, name, f"cannot be pickled ({error})")
        return _unpickled, (type(self), *storage.to_plain(archive), packed)

    def __copy__(self) -> Self:
        return type(self)(self.law)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The user's code is shared, as `copy.deepcopy` shares any function."""
        archive = storage.from_plain(*storage.to_plain(_whole_archive(self.law)))
        twin = type(self.law).from_archive(archive, self.law.setup)
        twin.copied_from(self.law)
        return type(self)(twin)


def _whole_archive(law: Law) -> Archive:
    law.fetch_parts()
    return law.archive()


def _do_without(archive: Archive, name: str, fault: str) -> None:
    """Warn that a pickled model loses the user's code, or refuse if it could not restore."""
    remedy = "Define it in a module that can be imported, and open files and locks inside it."
    stages = archive.header["channel"]
    is_needed = any(stage.get("needed_to_restore") for stage in stages)
    if name != "symmetry" and (name != "channel" or is_needed):
        raise InputError(f"The model needs its {name}, which {fault}. {remedy}")
    part = "simulator" if name == "channel" else name
    warn(f"The model's {part} {fault}, so the copy can restore but not simulate. {remedy}")


def _unpickled(
    holder: type[Saved], text: str, arrays: dict[str, np.ndarray], packed: dict[str, bytes]
) -> Saved:
    archive, code = storage.from_plain(text, arrays), {}
    for name, content in packed.items():
        try:
            code[name] = pickle.loads(content)
        except Exception as error:  # Loading imports the user's modules.
            _do_without(archive, name, f"cannot be unpickled here ({error})")
    setup = from_header(
        archive.header, code.get("channel"), code["method"], True, code.get("symmetry")
    )
    return holder(code["law"].from_archive(archive, setup))
