import re
from pathlib import Path

import numpy as np

PAGE = Path(__file__).parents[2] / "docs" / "channels.md"


def test_the_examples_run():
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)), names)
    np.testing.assert_allclose(names["y"], np.minimum(names["images"], 0.9), rtol=1e-6)
    assert names["angles"].shape == (4,)
    assert names["gains"].shape == (100,)
