import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxeco as je

SCRIPT = """\
import warnings
import jax.numpy as jnp, numpy as np
{before}
import jaxeco as je
warnings.simplefilter("always")
decay = je.Model(lambda t, y, p: {{"N": -p.d * y.N}}, {{"N": np.ones(20)}}, {{"d": 1.0}})
for _ in range(2):
    assert np.allclose(je.simulate(decay, {{"d": np.ones(40)}}, t=[0, 1]).log_y["N"][:, -1], -1)
"""


@pytest.mark.parametrize(("before", "warnings"), [("", 0), ("jnp.ones(3).sum()", 1)])
def test_a_large_model_warns_once_if_jax_was_used_first(before, warnings):
    environment = {**os.environ, "PYTHONPATH": str(Path(je.__file__).parents[1]), "XLA_FLAGS": ""}
    done = subprocess.run([sys.executable, "-c", SCRIPT.format(before=before)], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert done.stderr.decode().count("put `import jaxeco` before") == warnings
