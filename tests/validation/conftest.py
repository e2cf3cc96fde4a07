import pytest

from tests.validation.script_runs import install_stand_ins


@pytest.fixture(scope="session")
def stand_ins(r, tmp_path_factory):
    """An R library with the stand-in packages."""
    return install_stand_ins(r, tmp_path_factory.mktemp("library"))
