"""The model file: a zip archive of one JSON document and two Parquet tables. Reading it runs no code."""

from __future__ import annotations

import dataclasses
import io
import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from pysae_bridge._errors import InputError
from pysae_bridge._tables import require_columns
from pysae_bridge._version import __version__
from pysae_bridge.files._atomic import atomic_write
from pysae_bridge.formula import Coding
from pysae_bridge.unit._description import describe
from pysae_bridge.unit._survey import Columns, Survey
from pysae_native.unit.model import METHODS, FitOptions, Heteroscedasticity, Parameters, Sample, UnitFit
from pysae_native.unit.transformations import Transformation

if TYPE_CHECKING:
    from pysae_bridge.unit._model import NestedErrorModel

FORMAT = "pysae-bridge nested-error model"
VERSION = 1

_DOCUMENT, _SURVEY, _UNITS = "model.json", "survey.parquet", "units.parquet"


def save(model: NestedErrorModel, path: str | os.PathLike[str], *, keep: str | Sequence[str] = ()) -> None:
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
    fit, survey = model._fit, model._survey
    kept = list(keep) if isinstance(keep, list | tuple) else [keep]
    require_columns(survey.frame, kept, "keep", "the survey")
    frame = survey.frame.select(list(dict.fromkeys([*_model_columns(survey), *kept])))
    if pl.Object in frame.dtypes:
        raise InputError("keep names a column of Python objects, which cannot be stored. Convert it to text.")
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "columns": dataclasses.asdict(survey.columns),
        "coding": survey.coding.to_dict(),
        "variance_coding": survey.variance_coding and survey.variance_coding.to_dict(),
        "options": dataclasses.asdict(fit.options),
        "parameters": dataclasses.asdict(fit.parameters),
        "covariance": fit.covariance,
        "loglikelihood": fit.loglikelihood,
        "search_interval": fit.search_interval,
        "warnings": model.warnings,
    }
    arrays = {field.name: getattr(fit.sample, field.name) for field in dataclasses.fields(Sample)}
    arrays |= {"response": fit.response, "table_order": survey.table_order}
    units = pl.DataFrame([pl.Series(name, values) for name, values in arrays.items() if values is not None])
    members = {
        _DOCUMENT: json.dumps(document, default=np.ndarray.tolist, ensure_ascii=False, indent=1).encode(),
        _SURVEY: _parquet(frame),
        _UNITS: _parquet(units),
    }
    with atomic_write(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)


def load_model(path: str | os.PathLike[str]) -> NestedErrorModel:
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
    from pysae_bridge.unit._model import NestedErrorModel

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
            _require(all(member.compress_type == zipfile.ZIP_STORED for member in archive.infolist()))
            document = json.loads(archive.read(_DOCUMENT))
            _require(document["format"] == FORMAT)
            version = document["version"]
            if version == VERSION:
                tables = (pl.read_parquet(io.BytesIO(archive.read(member))) for member in (_SURVEY, _UNITS))
                fit, survey = _restore(document, *tables)
                with np.errstate(divide="raise", invalid="raise", over="raise"):
                    described = describe(fit, survey)
                warnings = tuple(map(str, document["warnings"]))
                return NestedErrorModel(**described, warnings=warnings, _fit=fit, _survey=survey)
    # Damage can surface as nearly any exception of the three parsers, and means the same each time.
    except (Exception, pl.exceptions.PanicException) as error:
        raise InputError(
            f"'{name}' is not a model file of pysae-bridge, or is damaged. Copy it again, or save it anew."
        ) from error
    raise InputError(
        f"'{name}' has version {version!r} of the model format, and this release reads version {VERSION}. "
        "Upgrade pysae-bridge."
    )


def _model_columns(survey: Survey) -> list[str]:
    variance_columns = survey.variance_coding.formula.columns if survey.variance_coding else []
    return [*survey.columns.given.values(), *survey.coding.formula.columns, *variance_columns]


def _parquet(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("the parts of the model file contradict each other")


def _numbers(values: Any, *shape: int, at_least: float = -np.inf) -> np.ndarray:
    array = np.array(values, dtype=float, order="C")
    _require(array.shape == shape and np.isfinite(array).all() and (array >= at_least).all())
    return array


def _number(value: Any, at_least: float = -np.inf) -> float:
    return float(_numbers(value, at_least=at_least))


def _interval(ends: Any) -> tuple[float, float] | None:
    if ends is None:
        return None
    low, high = _numbers(ends, 2).tolist()
    _require(low < high)
    return low, high


def _restore(document: dict[str, Any], frame: pl.DataFrame, units: pl.DataFrame) -> tuple[UnitFit, Survey]:
    columns, coding = Columns(**document["columns"]), Coding.from_dict(document["coding"])
    variance_coding = (
        None if document["variance_coding"] is None else Coding.from_dict(document["variance_coding"])
    )
    n, p, tiny = frame.height, len(coding.names), np.finfo(float).tiny

    def codes(name: str) -> np.ndarray:
        _require(units[name].dtype.is_integer())
        values = _numbers(units[name].to_numpy(), n, at_least=0).astype(np.intp)
        _require(values.max() < n)
        return values

    def optional(name: str, wanted: object, *shape: int, at_least: float = tiny) -> np.ndarray | None:
        return None if wanted is None else _numbers(units[name].to_numpy(), n, *shape, at_least=at_least)

    q = len(variance_coding.names) if variance_coding else 0
    sample = Sample(
        _numbers(units["design"].to_numpy(), n, p),
        codes("domain"),
        None if columns.cluster is None else codes("cluster"),
        optional("weights", columns.weights),
        optional("variance_factor", columns.variance_factor),
        optional("variance_design", variance_coding, q, at_least=-np.inf),
    )
    _require(np.array_equal(sample.parents.codes[sample.groups.codes], sample.domain))

    def labels(name: str, codes: np.ndarray) -> pl.Series:
        return frame.get_column(name).gather(np.unique(codes, return_index=True)[1])

    clusters = None if columns.cluster is None else labels(columns.cluster, sample.groups.codes)
    domains = labels(columns.domain, sample.domain)
    survey = Survey(frame, columns, coding, variance_coding, domains, clusters, codes("table_order"))
    _require(not domains.is_duplicated().any() and frame.select(set(_model_columns(survey))).height == n)
    parameters = _parameters(document["parameters"], sample, p, q)
    options = _options(document["options"])
    _require(options.transform == parameters.transformation.name)
    loglikelihood = None if document["loglikelihood"] is None else _number(document["loglikelihood"])
    fit = UnitFit(
        parameters,
        sample,
        options,
        _numbers(units["response"].to_numpy(), n),
        _numbers(document["covariance"], p, p),
        loglikelihood,
        _interval(document["search_interval"]),
    )
    _require(np.isfinite(fit.transformed).all())
    return fit, survey


def _options(stored: dict[str, Any]) -> FitOptions:
    _require(stored["method"] in METHODS and stored["search"] == "exact")
    return FitOptions(
        stored["method"],
        stored["transform"],
        None if stored["parameter"] is None else _number(stored["parameter"]),
        _number(stored["shift"]),
        _interval(stored["interval"]),
        area_effect=bool(stored["area_effect"]),
    )


def _parameters(stored: dict[str, Any], sample: Sample, p: int, q: int) -> Parameters:
    transformation, model = stored["transformation"], stored["heteroscedasticity"]
    _require((model is None) == (sample.variance_design is None))
    if model is not None:
        model = Heteroscedasticity(
            _numbers(model["coefficients"], q),
            _numbers(model["covariance"], q, q),
            _number(model["bound"], 0),
            _number(model["residual_variance"], 0),
        )
    effects = {
        f"{level}_{part}": _numbers(stored[f"{level}_{part}"], count, at_least=lowest)
        for level, count in (("area", sample.n_domains), ("cluster", sample.n_clusters))
        for part, lowest in (("effect", -np.inf), ("effect_variance", 0), ("shrinkage", 0))
    }
    return Parameters(
        Transformation(
            transformation["name"], _number(transformation["parameter"]), _number(transformation["shift"])
        ),
        _numbers(stored["coefficients"], p),
        _number(stored["area_variance"], 0),
        _number(stored["cluster_variance"], 0),
        _number(stored["unit_variance"], np.finfo(float).tiny),
        **effects,
        heteroscedasticity=model,
        converged=bool(stored["converged"]),
    )
