"""The one family of errors and warnings. `pysae_bridge` exports each of them."""


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class SaeWarning(UserWarning):
    """Base class of every warning of this package."""


class ConvergenceWarning(SaeWarning):
    """An iteration stopped before it converged, or bootstrap replicates failed."""


class BoundaryWarning(SaeWarning):
    """A parameter was estimated on the edge of its range, such as an area variance of 0."""


class DataWarning(SaeWarning):
    """The input is doubtful, or rows were left out at the caller's request."""


class EstimateWarning(SaeWarning):
    """An estimate or its MSE is missing, negative or otherwise not to be trusted."""


class ModelWarning(SaeWarning):
    """The data contradict the model, or cannot support its intervals."""


class OptionWarning(SaeWarning):
    """An option was given that has no effect on this call."""


class RDefectWarning(SaeWarning):
    """A compat function followed a formula that R has wrong, in order to give R's figure."""
