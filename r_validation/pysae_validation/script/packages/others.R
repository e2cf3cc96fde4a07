# Packages for other kinds of model. Their calls are listed, and only the `essential` ones affect the verdict.

adapter("MASS", unchecked = c("glmmPQL", "glm.nb", "polr", "rlm", "stepAIC"), essential = "glmmPQL")
adapter("mgcv", unchecked = c("gamm", "gam", "bam"), essential = "gamm")
adapter("ordinal", unchecked = c("clmm", "clmm2", "clm"), essential = c("clmm", "clmm2"))
adapter("arm", unchecked = c("bayesglm", "bayespolr"))
local({
  models <- list(
    betareg = "betareg", caret = "train", fixest = c("feols", "feglm"), gbm = "gbm", glmnet = c("glmnet", "cv.glmnet"),
    laeken = c("arpr", "gini", "qsr", "rmpg", "variance"), leaps = "regsubsets", nnet = c("multinom", "nnet"),
    plm = "plm", quantreg = "rq", randomForest = "randomForest", ranger = "ranger", robustbase = c("lmrob", "glmrob"),
    rpart = "rpart", sampling = c("calib", "regest", "ratioest"), spatialreg = c("lagsarlm", "errorsarlm", "spautolm"),
    survival = c("coxph", "survreg"), VGAM = "vglm", xgboost = c("xgboost", "xgb.train")
  )
  for (package in names(models)) adapter(package, unchecked = models[[package]], essential = FALSE)
})
