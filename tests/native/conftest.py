import pytest

from jaxeco.native import machine


@pytest.fixture(autouse=True)
def on_a_known_processor():
    if not machine.is_available():
        pytest.skip("here XLA compiles everything")
