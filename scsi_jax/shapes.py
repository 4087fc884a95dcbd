"""How the shape of one example is read.

=============  ==============================================
``(d,)``       a row of a table, or a signal such as a spectrum
``(L, C)``     a signal with ``C <= 4`` components
``(H, W)``     a grey image, where ``W > 4``
``(H, W, C)``  an image
=============  ==============================================
"""

Shape = tuple[int, ...]

_MOST_COMPONENTS = 4


def has_channel_axis(shape: Shape) -> bool:
    return len(shape) > 2 or (len(shape) == 2 and shape[-1] <= _MOST_COMPONENTS)


def grid_shape(shape: Shape) -> Shape:
    """The axes along which an example has neighbours."""
    return shape[:-1] if has_channel_axis(shape) else shape


def with_channel_axis(shape: Shape) -> Shape:
    return shape if has_channel_axis(shape) else (*shape, 1)


def is_image(shape: Shape) -> bool:
    return len(grid_shape(shape)) == 2
