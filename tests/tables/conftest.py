import pytest

from jaxeco.tables.counts import read_counts


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Read counts from a file with this text."""
    path = tmp_path_factory.mktemp("tables") / "counts.csv"

    def read(text, observables=("N",), **options):
        path.write_text(text, encoding="utf-8")
        return read_counts(path, observables, **options)

    return read
