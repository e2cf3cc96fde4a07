import pandas as pd
import pytest


@pytest.fixture
def labelled(tmp_path):
    """Write a Stata or SPSS file, with value labels by column."""
    pyreadstat = pytest.importorskip("pyreadstat")

    def write(columns, labels=None, name="t.dta", **options):
        path = tmp_path / name
        writer = {".dta": pyreadstat.write_dta, ".sav": pyreadstat.write_sav, ".xpt": pyreadstat.write_xport}
        options |= {"variable_value_labels": labels} if labels else {}
        writer[path.suffix](pd.DataFrame(columns), str(path), **options)
        return path

    return write


@pytest.fixture
def text_file(tmp_path):
    def write(content, name="t.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(content.encode(encoding))
        return tmp_path / name

    return write
