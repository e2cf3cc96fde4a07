"""Design-based estimators: direct, calibrated, regression, synthetic and composite."""
