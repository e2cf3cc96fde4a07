from ._accessors import (
    coef as coef,
    compare_pred as compare_pred,
    confint as confint,
    extractAIC as extractAIC,
    family as family,
    fitted as fitted,
    fixed_effects as fixed_effects,
    fixef as fixef,
    formula as formula,
    getData as getData,
    getGroups as getGroups,
    getGroupsFormula as getGroupsFormula,
    getResponse as getResponse,
    getVarCov as getVarCov,
    intervals as intervals,
    logLik as logLik,
    nobs as nobs,
    predict as predict,
    random_effects as random_effects,
    ranef as ranef,
    residuals as residuals,
    sigma as sigma,
    terms as terms,
    vcov as vcov,
)
from ._combine import combine_data as combine_data
from ._direct import direct as direct
from ._ebp import ebp as ebp
from ._ebp_transform import data_transformation as data_transformation
from ._fh import fh as fh
from ._fh_methods import benchmark as benchmark, compare as compare
from ._fh_step import step as step
from ._generics import estimators as estimators, summary as summary
from ._output_excel import write_excel as write_excel, write_ods as write_ods
from ._output_plots import compare_plot as compare_plot, map_plot as map_plot, plot as plot, qqnorm as qqnorm
from ._spatialcor import spatialcor_tests as spatialcor_tests
