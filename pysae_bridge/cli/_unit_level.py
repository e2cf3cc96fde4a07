"""`pysae nested-error` and `pysae poverty-map`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

import pysae_bridge as sb
from pysae_bridge._errors import resolve_seed
from pysae_bridge._unused import warn_unused
from pysae_bridge.cli import _options as shared
from pysae_bridge.cli._command import Output, Reader, deliver, given, names, option
from pysae_native.errors import InputError

_FIT = "Model"
PopulationDomain = Annotated[
    list[str] | None,
    option("The column of area labels there, if it is named differently; repeat it to cross several."),
]


@dataclass(frozen=True)
class FitFlags:
    """The options of `nested_error`."""

    domain: Annotated[
        list[str] | None,
        option("The survey's column of area labels; repeat it to cross several. Required.", panel=_FIT),
    ] = None
    errors: Annotated[
        str | None,
        option("normal (default); or flexible, which is recommended for poverty maps.", panel=_FIT),
    ] = None
    method: Annotated[
        str | None,
        option("reml (default), ml, henderson, iwee, pwigls, ell or survey_regression.", panel=_FIT),
    ] = None
    weights: Annotated[str | None, option("The column of survey weights.", panel=_FIT)] = None
    cluster: Annotated[
        list[str] | None,
        option("The column of clusters, for the two-fold model; repeat it to cross several.", panel=_FIT),
    ] = None
    transform: Annotated[
        str | None, option("log, shifted_log, box_cox, dual or ordered_quantile.", panel=_FIT)
    ] = None
    power: Annotated[float | None, option("The transformation's power. By default, by REML.", panel=_FIT)] = (
        None
    )
    shift: Annotated[float | None, option("A constant to add before transforming.", panel=_FIT)] = None
    variance_factor: Annotated[str | None, option("A column of known unit variance factors.", panel=_FIT)] = (
        None
    )
    heteroscedasticity: Annotated[
        str | None, option("A model of the unit variance, such as '~ age'.", panel=_FIT)
    ] = None
    variance_bounds: Annotated[
        str | None, option("Its bounds: fixed (default) or estimated.", panel=_FIT)
    ] = None
    variance_shift: Annotated[
        float | None, option("A constant to add to its squared residuals.", panel=_FIT)
    ] = None
    strata: Annotated[
        list[str] | None, option("The column of the survey's strata; repeat it to cross several.", panel=_FIT)
    ] = None
    fpc: Annotated[str | None, option("The column of population counts of the strata.", panel=_FIT)] = None
    single_cluster: Annotated[
        str | None, option("error (default), adjust, adjust_zero, average or certainty.", panel=_FIT)
    ] = None

    @property
    def flexible(self) -> bool:
        return str(self.errors).casefold() == "flexible"

    def fit(self, formula: str, survey: Any, missing: str | None, draws: int | None, seed: int | None) -> Any:
        if self.domain is None:
            raise InputError("Name the survey's column of area labels with --domain.")
        return sb.nested_error(
            formula, survey, **given(**asdict(self), missing=missing, draws=draws, seed=seed)
        )


def nested_error(
    formula: shared.Formula,
    data: shared.Survey,
    *,
    population: Annotated[
        Path | None, option("Each area's means of the covariates, or the population's units or cells.")
    ] = None,
    population_domain: PopulationDomain = None,
    size: shared.Size = None,
    columns: Annotated[
        list[str] | None, option("A covariate's column in the population, as COVARIATE=COLUMN; repeat it.")
    ] = None,
    indicators: Annotated[list[str] | None, option("mean (default), total, or both.")] = None,
    mse: Annotated[str | None, option("analytic (default) or bootstrap.")] = None,
    replicates: shared.Replicates = None,
    draws: Annotated[
        int | None, option("With --errors flexible, the posterior's draws; 400 by default.")
    ] = None,
    seed: shared.Seed = None,
    confidence: shared.Confidence = None,
    missing: shared.Missing = None,
    absent_domains: shared.AbsentDomains = None,
    save: Annotated[Path | None, option("Save the model, with its survey data, for poverty-map.")] = None,
    keep: Annotated[
        list[str] | None, option("A further survey column to save, such as an identifier.")
    ] = None,
    fit: FitFlags,
    read: Reader,
    output: Output,
) -> None:
    """Fit a unit-level model (Battese, Harter and Fuller, 1988), and predict area means."""
    target = given(size=size, columns=shared.mapping("columns", columns), indicators=names(indicators))
    precision = given(
        mse=mse, replicates=replicates, seed=None if fit.flexible else seed, confidence=confidence
    )
    prediction = target | precision | given(domain=population_domain, absent_domains=absent_domains)
    if population is None and (prediction or output.output):
        raise InputError("Estimates need --population, a table of each area's means of the covariates.")
    if save is None:
        warn_unused("It adds columns to the model that --save writes.", keep=keep or None)
    if population is None and (output.report or output.plot):
        warn_unused("A fit has no estimates to flag. Give --population.", flags=output.flags or None)
    model = fit.fit(formula, read.main(data), missing, draws, seed)
    saving = (save, lambda path: model.save(path, keep=keep or ()))
    if population is None:
        deliver(
            model, saving, (output.report, model.report), (output.plot, lambda path: model.plot(path=path))
        )
    else:
        output.deliver(model.predict_means(read.other(population), **prediction), saving)


def poverty_map(
    formula: Annotated[str | None, typer.Argument(help="An R formula. Not with --model.")] = None,
    data: Annotated[Path | None, typer.Argument(help="The survey. Not with --model.")] = None,
    *,
    census: Annotated[Path, option("The census: any table, or a folder of Parquet files.")],
    model: Annotated[
        Path | None, option("A model saved by nested-error, in place of formula and survey.")
    ] = None,
    census_domain: PopulationDomain = None,
    indicators: shared.Indicators = None,
    threshold: Annotated[
        list[str] | None,
        option(
            "The poverty line: a number, a column, or a share of the median such as 60% (default). Repeat it "
            "for several, each of which may have a name, as in food=5000."
        ),
    ] = None,
    levels: Annotated[
        list[str] | None, option("Census columns to report by, or 'national'. district*sex crosses two.")
    ] = None,
    count: Annotated[str | None, option("For a census of cells, the column of households in each.")] = None,
    household_size: Annotated[str | None, option("The census's column of household sizes.")] = None,
    household_id: Annotated[str | None, option("A column that links survey and census households.")] = None,
    predictor: Annotated[str | None, option("predict's method: eb (default), ell or ell_resampled.")] = None,
    draws: Annotated[
        int | None, option("The number of simulated censuses: 100 by default, or 400 with --errors flexible.")
    ] = None,
    mse: Annotated[str | None, option("bootstrap (default) or wild.")] = None,
    replicates: shared.Replicates = None,
    seed: shared.Seed = None,
    confidence: shared.Confidence = None,
    missing: shared.Missing = None,
    absent_domains: shared.AbsentDomains = None,
    export: Annotated[Path | None, option("A Parquet file for the simulated censuses.")] = None,
    threads: Annotated[int | None, option("By default, one for each core, up to 16.")] = None,
    client: Annotated[str | None, option("The address of a Dask scheduler.")] = None,
    checkpoint: Annotated[Path | None, option("A folder from which an interrupted run resumes.")] = None,
    progress: Annotated[
        bool | None, option("Report progress. By default, only in long runs.", "--progress/--no-progress")
    ] = None,
    fit: FitFlags,
    read: Reader,
    output: Output,
) -> None:
    """Estimate poverty and inequality in every area of a census."""
    if model is None and formula is not None and data is not None:
        if fit.flexible:
            seed = _one_seed(seed, checkpoint)
        fitted = fit.fit(formula, read.main(data), missing, draws if fit.flexible else None, seed)
    elif model is not None and formula is None and fit == FitFlags():
        main_file = given(sheet=read.sheet, skip_rows=read.skip_rows, text=read.text)
        warn_unused("It describes the survey's file, which --model replaces.", **main_file)
        fitted = sb.load_model(model)
        if not isinstance(fitted, sb.NestedErrorModel | sb.FlexibleModel):
            raise InputError(
                f"--model holds a {fitted.title.lower()}, but poverty-map needs a nested-error model. "
                "Predict from it in a job file, or in Python."
            )
    else:
        raise InputError("Give either a formula, a survey and the model's options, or a saved --model.")
    target = given(
        indicators=names(indicators), threshold=shared.poverty_lines(threshold), levels=_levels(levels)
    )
    rows = given(domain=census_domain, count=count, household_size=household_size, household_id=household_id)
    estimator = given(method=predictor, draws=draws, missing=missing, absent_domains=absent_domains)
    precision = given(mse=mse, replicates=replicates, seed=seed, confidence=confidence)
    running = given(export=export, threads=threads, client=client, checkpoint=checkpoint, progress=progress)
    output.deliver(fitted.predict(read.other(census), **target, **rows, **estimator, **precision, **running))


def _levels(texts: list[str] | None) -> list[str | list[str]] | None:
    found = [
        [part.strip() for part in name.split("*")] if "*" in name else name for name in names(texts) or ()
    ]
    return found or None


def _one_seed(seed: int | None, checkpoint: Path | None) -> int:
    """The seed of both the posterior and the map, so that an interrupted run fits the same model again."""
    from pysae_bridge.census._checkpoint import load_checkpoint

    saved = None if seed is not None or checkpoint is None else load_checkpoint(checkpoint)
    return resolve_seed(seed) if saved is None else saved.seed
