"""Names of files that Windows and macOS allow too."""

import re
import zlib

_FORBIDDEN = re.compile(r'[<>:"/\\|?*\x00-\x1f]|[. ]$')
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def portable(name: str) -> str:
    """The name itself if every system allows it, and else one that no other name gives.

    Examples:
        >>> portable("noise=0.1"), portable("simulator=mine.py:blur"), portable("aux")
        ('noise=0.1', 'simulator=mine.py_blur-9a94882b', '_aux-bac20cb8')
    """
    allowed = "_" * bool(_DEVICES.fullmatch(name)) + _FORBIDDEN.sub("_", name)
    return name if allowed == name else f"{allowed}-{zlib.crc32(name.encode()):08x}"
