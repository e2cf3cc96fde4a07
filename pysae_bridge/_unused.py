"""Options that a call has no use for."""

from __future__ import annotations

from pysae_bridge._errors import OptionWarning, warn, whole_number

_DEFAULT_REPLICATES = 200


def warn_unused(remedy: str, **options: object) -> None:
    """Warn that these options, but for those that are None, have no effect on this call.

    It is for options that suggest that the caller expects another result. Those that cannot mislead, such
    as a seed where nothing is drawn, pass in silence.
    """
    for name, value in options.items():
        if value is not None:
            warn(f"{name}={value!r:.60} has no effect here. {remedy}", OptionWarning)


def warn_unused_replicates(replicates: object, remedy: str = "Pass mse='bootstrap' to use it.") -> None:
    """For a call that draws no replicates. Asking for none, or for the default number, misleads no one."""
    if replicates is not None and whole_number("replicates", replicates) not in (0, _DEFAULT_REPLICATES):
        warn_unused(remedy, replicates=replicates)
