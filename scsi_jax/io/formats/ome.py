"""The XML that describes an OME-TIFF file."""

from typing import Any
from xml.dom import minidom
from xml.parsers.expat import ExpatError

import numpy as np

_TYPES = {"float32": "float", "float64": "double"}
_STORAGE = ("TiffData", "BinData", "MetadataOnly")


def is_self_contained(xml: str) -> bool:
    """Whether it is sound, declares no entities, and names no planes in other files."""
    if "<!DOCTYPE" in xml:
        return False
    try:
        root: Any = minidom.parseString(xml).documentElement
    except ExpatError:
        return False
    own = root.getAttribute("UUID")
    files = {
        "".join(text.data for text in uuid.childNodes).strip() for uuid in _named(root, "UUID")
    }
    return not _named(root, "BinaryOnly") and files <= {own}


def steps(xml: str, series: int) -> dict[str, tuple[str, str]]:
    """The size and the unit along each axis of one series. An unknown size is empty."""
    (pixels,) = _named(_image(minidom.parseString(xml).documentElement, series), "Pixels")
    names = {axis: (f"PhysicalSize{axis}", "µm") for axis in "XYZ"} | {"T": ("TimeIncrement", "s")}
    return {
        axis: (pixels.getAttribute(name), pixels.getAttribute(f"{name}Unit") or usual)
        for axis, (name, usual) in names.items()
    }


def rewritten(xml: str, series: int, dtype: np.dtype, pages: int) -> bytes:
    """The description of one series alone, stored as consecutive pages of another type."""
    document = minidom.parseString(xml)
    root: Any = document.documentElement
    image = _image(root, series)
    gone = [other for other in _named(root, "Image") if other is not image]
    gone += [
        r for r in _named(root, "ImageRef") if r.getAttribute("ID") != image.getAttribute("ID")
    ]
    (pixels,) = _named(image, "Pixels")
    stored = [element for name in _STORAGE for element in _named(pixels, name)]
    data = document.createElementNS(pixels.namespaceURI, _named(pixels, "TiffData")[0].tagName)
    data.setAttribute("IFD", "0")
    data.setAttribute("PlaneCount", str(pages))
    pixels.insertBefore(data, stored[0])
    for element in (*gone, *stored, *_named(pixels, "HashSHA1")):
        element.parentNode.removeChild(element)
    pixels.setAttribute("Type", _TYPES.get(dtype.name, dtype.name))
    pixels.setAttribute("BigEndian", "false")
    for element, name in ((root, "UUID"), (pixels, "SignificantBits")):
        if element.hasAttribute(name):
            element.removeAttribute(name)
    return document.toxml(encoding="UTF-8")


def _image(root: Any, series: int) -> Any:
    return [image for image in _named(root, "Image") if _named(image, "TiffData")][series]


def _named(parent: Any, name: str) -> list[Any]:
    return list(parent.getElementsByTagNameNS("*", name))
