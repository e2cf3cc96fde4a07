from . import compat as compat
from ._errors import (
    BoundaryWarning as BoundaryWarning,
    ConvergenceWarning as ConvergenceWarning,
    DataWarning as DataWarning,
    EstimateWarning as EstimateWarning,
    InputError as InputError,
    ModelWarning as ModelWarning,
    OptionWarning as OptionWarning,
    RDefectWarning as RDefectWarning,
    SaeWarning as SaeWarning,
)
from ._example import ExampleData as ExampleData, example_data as example_data
from ._indicators import MedianShare as MedianShare
from ._results import Fit as Fit, FitResult as FitResult, Result as Result
from ._version import __version__ as __version__
from .allocation._allocate import Allocation as Allocation, allocate as allocate
from .allocation._sweep import AllocationSweep as AllocationSweep
from .area._fay_herriot import fay_herriot as fay_herriot
from .area._multivariate import multivariate_fay_herriot as multivariate_fay_herriot
from .area._options import (
    Bootstrap as Bootstrap,
    MeasurementError as MeasurementError,
    Pretest as Pretest,
    Robust as Robust,
    Transform as Transform,
)
from .area._panel import rao_yu as rao_yu
from .area._panel_regression import choudhry_hidiroglou as choudhry_hidiroglou
from .area._result import FayHerriotResult as FayHerriotResult
from .area._smoothing import smooth_variances as smooth_variances
from .area._spatial_tests import spatial_tests as spatial_tests
from .area._stepwise import StepwiseResult as StepwiseResult, stepwise as stepwise
from .bayes._bayes_area import bayes_area as bayes_area
from .bayes._result import BayesAreaResult as BayesAreaResult
from .census._result import CensusResult as CensusResult
from .design._calibrate import Calibration as Calibration, calibrate as calibrate
from .design._composite import composite as composite
from .design._direct import DirectResult as DirectResult, direct as direct
from .design._greg import RegressionResult as RegressionResult, greg as greg
from .design._joint_probabilities import JointProbabilities as JointProbabilities
from .design._replicate_weights import ReplicateWeights as ReplicateWeights
from .design._synthetic import synthetic as synthetic
from .evaluation._evaluate import evaluate as evaluate
from .evaluation._evaluation import Evaluation as Evaluation
from .files._neighbours import read_neighbours as read_neighbours
from .files._read import read_table as read_table
from .inference._benchmark import benchmark as benchmark
from .inference._change import change as change
from .jobs._run import run_job as run_job
from .presentation._flags import PublicationRules as PublicationRules
from .unit._census_means import CensusMeans as CensusMeans, add_census_means as add_census_means
from .unit._compare import FitComparison as FitComparison, compare_fits as compare_fits
from .unit._covariate_comparison import (
    CovariateCheck as CovariateCheck,
    compare_covariates as compare_covariates,
)
from .unit._flexible import FlexibleModel as FlexibleModel
from .unit._logistic import LogisticMixedModel as LogisticMixedModel, logistic_mixed as logistic_mixed
from .unit._model import NestedErrorModel as NestedErrorModel
from .unit._multivariate import (
    MultivariateNestedErrorModel as MultivariateNestedErrorModel,
    multivariate_nested_error as multivariate_nested_error,
)
from .unit._nested_error import nested_error as nested_error
from .unit._selection import CovariateSelection as CovariateSelection, select_covariates as select_covariates
from .unit._storage import load_model as load_model
from .unit._transformation_comparison import (
    TransformationComparison as TransformationComparison,
    compare_transformations as compare_transformations,
)
