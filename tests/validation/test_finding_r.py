"""R is found by R_HOME, then on PATH, then in the Windows registry, which these tests imitate."""

import os
import sys
from contextlib import nullcontext
from types import SimpleNamespace

import pytest

from pysae_validation.bridge import _session

situation = pytest.importorskip("rpy2.situation", reason="rpy2 is not installed")


@pytest.fixture
def registry(monkeypatch, tmp_path):
    """Windows with no R on PATH. The keys are nested dicts, as R's installer writes them."""
    hives = {"user": {}, "machine": {}}

    def open_key(key, name, *options, **named):
        if name not in key:
            raise FileNotFoundError(name)
        return nullcontext(key[name])

    winreg = SimpleNamespace(
        HKEY_CURRENT_USER=hives["user"],
        HKEY_LOCAL_MACHINE=hives["machine"],
        OpenKeyEx=open_key,
        QueryInfoKey=lambda key: (len(key), 0, 0),
        EnumKey=lambda key, index: list(key)[index],
        QueryValueEx=lambda key, name: (key[name], 1),
    )
    monkeypatch.setitem(sys.modules, "winreg", winreg)
    monkeypatch.setattr(situation, "os", SimpleNamespace(**{**vars(os), "name": "nt"}))
    monkeypatch.delenv("R_HOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))

    def install(hive, version):
        home = rf"C:\{hive}\R-{version}"
        hives[hive].setdefault(r"Software\R-core\R", {})[version] = {"InstallPath": home}
        return home

    return install


def test_the_newest_r_in_the_registry_is_found_and_the_users_own_comes_first(registry):
    _, newest, _ = (registry("machine", version) for version in ("4.2.3", "4.10.0", "4.5.1"))
    assert _session._r_home() == newest
    own = registry("user", "4.4.0")
    assert _session._r_home() == own


def test_r_home_comes_before_the_registry(registry, monkeypatch):
    registry("user", "4.4.0")
    monkeypatch.setenv("R_HOME", "chosen")
    assert _session._r_home() == "chosen"


def test_an_empty_registry_gives_the_advice_to_install_r(registry):
    assert _session._start.__wrapped__().startswith("R is not installed")
