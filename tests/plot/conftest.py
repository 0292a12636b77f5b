import matplotlib.pyplot as plt
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

plt.switch_backend("agg")


@pytest.fixture
def ax():
    return FigureCanvasAgg(Figure(figsize=(5, 3), dpi=60, layout="constrained")).figure.add_subplot()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
