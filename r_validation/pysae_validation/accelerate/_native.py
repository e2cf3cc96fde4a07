"""Computes one call for R, through the compat layer."""

from __future__ import annotations

import itertools
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pandas as pd

from pysae_bridge.compat._differences import corrected, differences_met
from pysae_bridge.compat._known_differences import DIFFERENCES, Kind
from pysae_bridge.compat._runtime import r_stream
from pysae_bridge.compat.emdi._wild import wild_draws_from
from pysae_bridge.compat.emdi._workers import draws_of_workers
from pysae_native.errors import InputError
from pysae_validation.accelerate._functions import QuickFunction
from pysae_validation.bridge._convert import encode
from pysae_validation.bridge._values import NULL, RValue, integers, named_list, strings
from pysae_validation.script._arguments import Translator
from pysae_validation.script._callbacks import CallbackError, RFunction
from pysae_validation.script._calls import CapturedCall
from pysae_validation.script._capture import _resolved
from pysae_validation.script._rules import why_not_reproducible
from pysae_validation.script._translation import Earlier, silently
from pysae_validation.suite._case import compat_function

# R remembers 20 fits, and the trial of a call makes a second result.
_RESULTS_KEPT = 60
# R has these itself, and some are as long as the census.
_INPUTS = ("combined_data", "smp_data", "W", "Ci", "smp_domains_vec", "pop_domains_vec")


class NativeSide:
    """Answers R's requests, and keeps the latest fits for the calls that take one."""

    def __init__(self) -> None:
        self._numbers = itertools.count(1)
        self._fits: OrderedDict[int, Any] = OrderedDict()

    def compute(self, request: RValue) -> RValue:
        """Our result in R's types, or the `problem` that keeps us from giving one. It never raises."""
        call, value, problem = self._call(request), NULL, ""
        correct = bool(request.get("correct").values[0])
        with (
            differences_met() as met,
            silently() as raised,
            corrected() if correct else nullcontext(),
            draws_of_workers(int(request.get("cores").values[0])),
            _with_estimates_of_r(request.get("estimates")),
        ):
            try:
                value = as_r_value(self._result(call))
            except (InputError, CallbackError) as error:
                problem = str(error)
            except KeyboardInterrupt:
                problem = "interrupt"
            except Exception as error:  # R can still run the call
                problem = f"The Python call failed with {type(error).__name__}: {error}"
        return named_list(
            {
                "value": value,
                "problem": strings([problem]),
                "number": integers(call.number),
                "state": integers(r_stream().state if call.state_before[0] == 10403 else call.state_before),
                "met": strings(met),
                "defects": strings(key for key in met if DIFFERENCES[key].kind is Kind.WRONG_FORMULA),
                "breakdowns": strings(key for key in met if DIFFERENCES[key].kind is Kind.BREAKDOWN),
                "warnings": strings(raised),
            }
        )

    def _call(self, request: RValue) -> CapturedCall:
        name, state = request.get("name").values[0], request.get("state").values
        return CapturedCall(
            number=next(self._numbers),
            package=request.get("package").values[0],
            name=name,
            is_method=name == "summary",
            line=0,
            arguments=[(key, _resolved(value, [])) for key, value in request.get("arguments").items()],
            variables={},
            state_before=state,
            state_after=state,
            result=NULL,
            seconds=0.0,
        )

    def _result(self, call: CapturedCall) -> Any:
        reason = why_not_reproducible(call, "mse") or why_not_reproducible(call, "MSE$FH")
        if reason and call.name != "ebp":
            raise InputError(reason)
        arguments = Translator().arguments(call)
        before = self._start_stream(call)
        function = compat_function(call.package, call.name)
        result = function(*self._filled(arguments.positional), **self._filled(arguments.named))
        if before is not None and r_stream().state != before:
            raise InputError("It uses random numbers, and R's generator is not the default one.")
        if "emdi" in getattr(result, "r_class", ()) and call.name != "summary":
            self._fits[call.number] = result
            if len(self._fits) > _RESULTS_KEPT:
                self._fits.popitem(last=False)
        return result

    def _start_stream(self, call: CapturedCall) -> list[int] | None:
        """Takes R's random state. If it is of another generator, returns a state that must stay unused."""
        try:
            r_stream().state = call.state_before.tolist()
        except InputError:
            if call.name == "ebp" or call.name.startswith(("pbmse", "npbmse", "ebBHF")):
                raise
            return r_stream(1).state
        return None

    def _filled(self, value: Any) -> Any:
        if isinstance(value, Earlier):
            if value.number not in self._fits:
                raise InputError("It takes a fit that is no longer in memory.")
            return self._fits[value.number]
        if isinstance(value, RFunction):
            return QuickFunction(value)
        if isinstance(value, dict):
            return {name: self._filled(item) for name, item in value.items()}
        return [self._filled(item) for item in value] if isinstance(value, list) else value


def _with_estimates_of_r(estimates: RValue) -> AbstractContextManager[None]:
    if estimates.kind == "null":
        return nullcontext()
    coefficients, effects, variance = (part.values for part in estimates.values)
    return wild_draws_from(coefficients, effects, float(variance[0]))


def as_r_value(result: Any) -> RValue:
    """A result of the compat layer as lists, data frames and vectors, without what R builds or has itself."""
    if isinstance(result, Mapping):
        if {"lme", "summary.merMod"} & set(getattr(result, "r_class", ())):
            return NULL
        return named_list({key: NULL if key in _INPUTS else as_r_value(item) for key, item in result.items()})
    if isinstance(result, pd.Series):
        return encode(result.to_numpy()).having(names=strings(map(str, result.index)))
    if isinstance(result, pd.DataFrame):
        is_named = result.index.is_unique and not pd.api.types.is_integer_dtype(result.index)
        frame = encode(result if is_named else result.reset_index(drop=True))
        own = {name: value for name, value in frame.attributes.items() if not name.startswith("pysae.")}
        return RValue("list", frame.values, own)
    return encode(np.asarray(result) if isinstance(result, np.ndarray) else result)
