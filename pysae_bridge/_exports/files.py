"""Public names for files and presentation."""

NAMES = {
    "PublicationRules": "pysae_bridge.presentation._flags",
    "read_neighbours": "pysae_bridge.files._neighbours",
    "read_table": "pysae_bridge.files._read",
}

_ACCESSORS = (
    "coef compare_pred confint extractAIC fitted fixed_effects fixef formula getData getGroups "
    "getGroupsFormula getResponse getVarCov intervals logLik nobs predict random_effects ranef residuals "
    "sigma vcov"
)
EMDI = {
    **dict.fromkeys(_ACCESSORS.split(), "pysae_bridge.compat.emdi._accessors"),
    **dict.fromkeys(["compare_plot", "map_plot", "plot", "qqnorm"], "pysae_bridge.compat.emdi._output_plots"),
    "write_excel": "pysae_bridge.compat.emdi._output_excel",
}
