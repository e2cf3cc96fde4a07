from ._area_and_output import fh as fh, write_excel as write_excel, write_ods as write_ods
from ._direct import direct as direct, wtd_quantile as wtd_quantile
from ._ebp import ebp as ebp
from ._estimate_reports import (
    ebp_compute_cv as ebp_compute_cv,
    ebp_report_byrank as ebp_report_byrank,
    ebp_reportdescriptives as ebp_reportdescriptives,
)
from ._from_emdi import (
    benchmark as benchmark,
    coef as coef,
    combine_data as combine_data,
    compare as compare,
    compare_plot as compare_plot,
    compare_pred as compare_pred,
    confint as confint,
    estimators as estimators,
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
    map_plot as map_plot,
    nobs as nobs,
    plot as plot,
    predict as predict,
    qqnorm as qqnorm,
    random_effects as random_effects,
    ranef as ranef,
    residuals as residuals,
    sigma as sigma,
    spatialcor_tests as spatialcor_tests,
    step as step,
    summary as summary,
    terms as terms,
    vcov as vcov,
)
from ._model import data_transformation as data_transformation
from ._model_reports import (
    ebp_normalityfit as ebp_normalityfit,
    ebp_reportcoef_table as ebp_reportcoef_table,
    ebp_test_means as ebp_test_means,
)
