"""A run keeps its work and its secrets when the process, the log or the disk fails."""

import io
import os
import signal
import subprocess
import sys

import pytest

import pysae_bridge as sb
from pysae_bridge._progress import Progress
from pysae_bridge.files._atomic import atomic_write

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals, forks and permissions")


def python(script, folder, **variables):
    environment = os.environ | variables
    command = [sys.executable, "-c", script]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=300)


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_leaves_no_partial_file(tmp_path, name):
    script = f"""
import signal
from pysae_bridge.files._atomic import atomic_write
signal.signal(signal.{name}, signal.SIG_DFL)
with atomic_write("out.csv"):
    signal.raise_signal(signal.{name})
"""
    assert python(script, tmp_path).returncode == -getattr(signal, name)
    assert not list(tmp_path.iterdir())


@posix
def test_scratch_files_are_private_and_go_with_the_process(tmp_path):
    script = """
import os, pathlib, signal, time, pysae_bridge as sb
from pysae_bridge.census import _storage
_storage.MEMORY_LIMIT = 0
def stop(self, index):
    if index == 0:
        print(*{oct(path.stat().st_mode & 0o777) for path in pathlib.Path().rglob("*")}, flush=True)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(0.3)
_storage._Disk.finish = stop
survey = sb.example_data().survey
sb.nested_error("income ~ age", survey, domain="district").predict(survey)
"""
    run = python(script, tmp_path, TMPDIR=str(tmp_path))
    assert (run.returncode, sorted(run.stdout.split())) == (-signal.SIGTERM, ["0o600", "0o700"]), run.stderr
    assert not list(tmp_path.iterdir())


@posix
def test_a_saved_model_is_private_even_in_place_of_a_public_file(tmp_path):
    model = sb.nested_error("income ~ age", sb.example_data().survey, domain="district")
    path = tmp_path / "model.pysae"
    path.touch()
    path.chmod(0o644)
    with atomic_write(path) as temporary:  # As a command or a job does.
        model.save(temporary)
    assert path.stat().st_mode & 0o777 == 0o600


@posix
def test_a_forked_worker_answers_or_gives_the_remedy(tmp_path):
    script = """
import multiprocessing, pysae_bridge as sb
survey = sb.example_data().survey
def work(_):
    try:
        return sb.direct("income", survey, domain="region").estimates.height
    except sb.InputError as error:
        return "spawn" in str(error) and "remedy"
work(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map(work, [0]))
"""
    assert python(script, tmp_path).stdout.strip() in ("3", "remedy")


def test_a_progress_line_that_cannot_be_written(monkeypatch):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stderr", closed)
    progress = Progress(True)
    progress.stage("Work", 2)
    progress.advance(2)
    assert progress.done == 2


def test_a_kernel_follows_a_change_in_another_file_and_survives_a_bad_cache(tmp_path):
    (tmp_path / "outer.py").write_text(
        "from pysae_native.indicators.compiling import kernel\nfrom inner import f\n"
        "@kernel\ndef g(x):\n    return f(x)\n"
    )

    def compiled_with(factor, before=""):
        (tmp_path / "inner.py").write_text(
            f"from pysae_native.indicators.compiling import scalar\n@scalar\ndef f(x):\n    return {factor} "
            "* x\n"
        )
        script = f"import outer\n{before}\nprint(outer.g(1), sum(outer.g.stats.cache_hits.values()))"
        run = python(script, tmp_path, PYTHONDONTWRITEBYTECODE="1", NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        return run.stdout.strip() or run.stderr

    assert [compiled_with(2), compiled_with(2), compiled_with(3)] == ["2 0", "2 1", "3 0"]
    no_folder = "import shutil; shutil.rmtree('cache'); open('cache', 'w').close()"
    assert compiled_with(4, no_folder) == "4 0"
