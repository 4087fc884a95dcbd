"""Turns what libraries raise on a bad file into one message."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from scsi_jax.errors import InputError


@contextmanager
def reading(where: object, kind: str) -> Iterator[None]:
    """Blame ``where`` for any failure. Parsers raise all kinds of exception on damaged bytes."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{where} may not be read. Check its permissions.") from error
    except Exception as error:
        cause = str(error).partition("\n")[0][:200].rstrip(".") or type(error).__name__
        raise InputError(
            f"{where} cannot be read as {kind} ({cause}). It may be cut short, damaged or in "
            "another format than its name says. Copy or save it again."
        ) from error
