"""The model file: a zip archive of one JSON document and Parquet tables. Reading it runs no code."""

from __future__ import annotations

import dataclasses
import io
import json
import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError, collect_warnings
from pysae_bridge._forks import never_hangs
from pysae_bridge._tables import require_columns
from pysae_bridge._version import __version__
from pysae_bridge.files._atomic import atomic_write
from pysae_bridge.unit._description import describe
from pysae_bridge.unit._stored_fit import require, restore
from pysae_bridge.unit._stored_posterior import restore_posterior

if TYPE_CHECKING:
    from pysae_bridge.unit._flexible import FlexibleModel
    from pysae_bridge.unit._logistic import LogisticMixedModel
    from pysae_bridge.unit._model import NestedErrorModel
    from pysae_bridge.unit._multivariate import MultivariateNestedErrorModel

    UnitModel: TypeAlias = (
        NestedErrorModel | FlexibleModel | LogisticMixedModel | MultivariateNestedErrorModel
    )

NESTED_ERROR = "pysae-bridge nested-error model"
LOGISTIC = "pysae-bridge logistic mixed model"
MULTIVARIATE = "pysae-bridge multivariate nested-error model"
VERSION = 1
#: Version 2 has the entry "errors". It holds a posterior, or a fit with options that version 1 lacks.
LATER_VERSION = 2

_DOCUMENT, _SURVEY = "model.json", "survey"
# A repeated fit may differ from the stored one by this share of a standard error, for rounding.
_REFIT_GAP = 1e-4


@dataclass(frozen=True, eq=False)
class Contents:
    """What a model puts in its file: of the survey, the `columns` that it uses."""

    format: str
    document: Mapping[str, Any]
    survey: pl.DataFrame
    columns: Sequence[str]
    tables: Mapping[str, pl.DataFrame] = field(default_factory=dict)


def save(model: UnitModel, path: str | os.PathLike[str], *, keep: str | Sequence[str] = ()) -> None:
    """Write the model to one file, whole or not at all, for `load_model` to read on any machine.

    **The file holds survey microdata**, because a bootstrap refits the survey: for every sampled
    unit, the columns that the formulas and options name. Protect it as you do the survey.

    Parameters
    ----------
    path
        The file, by custom with the suffix ``.pysae``.
    keep
        Further columns of the survey to store: those that `predict` will be given as `household_id`,
        `household_size` or `threshold`.

    Examples
    --------
    >>> import os, tempfile
    >>> import pysae_bridge as sb
    >>> model = sb.nested_error("income ~ age", sb.example_data().survey, domain="district")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(os.path.join(folder, "income.pysae"))
    ...     loaded = sb.load_model(os.path.join(folder, "income.pysae"))
    >>> loaded.variance_components == model.variance_components
    True
    """
    contents = model._contents()
    kept = list(keep) if isinstance(keep, list | tuple) else [keep]
    require_columns(contents.survey, kept, "keep", "the survey")
    frame = pl.DataFrame([contents.survey[name] for name in dict.fromkeys([*contents.columns, *kept])])
    if pl.Object in frame.dtypes:
        raise InputError("keep names a column of Python objects, which cannot be stored. Convert it to text.")
    document = {
        "format": contents.format,
        "version": LATER_VERSION if "errors" in contents.document else VERSION,
        "written_by": __version__,
        **contents.document,
        "warnings": model.warnings,
    }
    members = {
        _DOCUMENT: json.dumps(document, default=np.ndarray.tolist, ensure_ascii=False, indent=1).encode(),
        **{f"{name}.parquet": _parquet(table) for name, table in {_SURVEY: frame, **contents.tables}.items()},
    }
    with atomic_write(path, private=True) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)


@never_hangs
def load_model(path: str | os.PathLike[str]) -> UnitModel:
    """Read a model that its `save` method wrote. It predicts and bootstraps as the original does.

    Examples
    --------
    >>> import os, tempfile
    >>> import pysae_bridge as sb
    >>> model = sb.nested_error("income ~ age", sb.example_data().survey, domain="district")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model.save(os.path.join(folder, "income.pysae"))
    ...     sb.load_model(os.path.join(folder, "income.pysae")).facts["formula"]
    'income ~ age'
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the path of a model file, but is a {type(path).__name__}.")
    name = os.fspath(path)
    try:
        file = Path(path).expanduser().open("rb")
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read '{name}': {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            # Members are stored uncompressed, so none can unpack to more than the file's own size.
            require(all(member.compress_type == zipfile.ZIP_STORED for member in archive.infolist()))
            document = json.loads(archive.read(_DOCUMENT))
            require(document["format"] in (NESTED_ERROR, LOGISTIC, MULTIVARIATE))
            version = document["version"]
            if version == VERSION or (version == LATER_VERSION and "errors" in document):
                with collect_warnings(quiet=True):
                    model = _model(document, lambda table: pl.read_parquet(archive.read(f"{table}.parquet")))
                return dataclasses.replace(model, warnings=tuple(map(str, document["warnings"])))
    # Damage can surface as nearly any exception of the three parsers, and means the same each time.
    except (Exception, pl.exceptions.PanicException) as error:
        raise InputError(
            f"'{name}' is not a model file of pysae-bridge, or is damaged. Copy it again, or save it anew."
        ) from error
    raise InputError(
        f"'{name}' has version {version!r} of the model format, which this release does not read. "
        "Upgrade pysae-bridge."
    )


def _model(document: dict[str, Any], read: Callable[[str], pl.DataFrame]) -> UnitModel:
    """A nested-error fit is stored whole. The others are fitted again, and must come out as they were."""
    from pysae_bridge.unit._flexible import flexible_model
    from pysae_bridge.unit._logistic import logistic_mixed
    from pysae_bridge.unit._model import NestedErrorModel
    from pysae_bridge.unit._multivariate import multivariate_nested_error

    if document.get("errors") == "flexible":
        with np.errstate(divide="raise", over="raise"):
            return flexible_model(*restore_posterior(document, read))
    if document["format"] == NESTED_ERROR:
        fit, survey = restore(document, read(_SURVEY), read("units"))
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            return NestedErrorModel(**describe(fit, survey), _fit=fit, _survey=survey)
    function: Callable[..., UnitModel]
    function = logistic_mixed if document["format"] == LOGISTIC else multivariate_nested_error
    model = function(data=read(_SURVEY), **document["arguments"])
    found, stored = model.coefficients, np.array(document["coefficients"], dtype=float)
    require(stored.shape == (found.height,))
    require(
        (np.abs(found["estimate"].to_numpy() - stored) <= _REFIT_GAP * found["std_error"].to_numpy()).all()
    )
    return model


def _parquet(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()
