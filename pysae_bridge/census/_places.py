"""Matching the census's domains and clusters with the survey's."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pysae_bridge._errors import DataWarning, InputError, listing, warn
from pysae_bridge._labels import find_labels, label_text, why_unmatched
from pysae_bridge.census._tabulation import Classes, label_keys
from pysae_native.census.protocol import Places
from pysae_native.census.streams import combine

if TYPE_CHECKING:
    from pysae_bridge.census._request import Request
    from pysae_bridge.unit._survey import UnitSurvey
    from pysae_native.unit.model import Sample


def survey_places(survey: UnitSurvey, sample: Sample) -> Places:
    """The places of the survey's clusters, or of its domains if it has none."""
    domain = sample.parents.codes
    domain_key = label_keys(survey.domains)[domain]
    if survey.clusters is None:
        return Places(domain_key, domain, None, np.full(domain.size, -1))
    return Places(
        domain_key, domain, combine(domain_key, label_keys(survey.clusters)), np.arange(domain.size)
    )


def census_places(classes: Classes, request: Request, survey: UnitSurvey, sampled: Places) -> Places:
    """The places of the census's classes. Refuses or reports what the survey has and the census lacks."""
    domains = classes.columns[request.domain]
    in_survey = find_labels(domains.labels, survey.domains)
    absent = np.setdiff1d(np.arange(len(survey.domains)), in_survey)
    if absent.size:
        names = label_text(survey.domains.gather(absent))
        found = (
            f"Column '{request.domain}' of the census lacks {absent.size:,} of the {len(survey.domains):,} "
            f"surveyed areas: {listing(names)}.{why_unmatched(names, label_text(domains.labels))}"
        )
        if request.absent_domains == "error":
            raise InputError(
                f"{found} Correct the codes, or pass absent_domains='fit_only' to keep these areas in the "
                "fit and give no estimate for them."
            )
        warn(f"{found} They serve for fitting only.", DataWarning)

    domain, domain_key = in_survey[domains.codes], label_keys(domains.labels)[domains.codes]
    if request.cluster is None or sampled.cluster_key is None:
        return Places(domain_key, domain, None, np.full(domain.size, -1))

    clusters = classes.columns[request.cluster]
    cluster_key = combine(domain_key, label_keys(clusters.labels)[clusters.codes])
    order = np.argsort(sampled.cluster_key)
    nearest = order[
        np.minimum(np.searchsorted(sampled.cluster_key, cluster_key, sorter=order), order.size - 1)
    ]
    cluster = np.where(sampled.cluster_key[nearest] == cluster_key, nearest, -1)
    unmatched = np.setdiff1d(np.flatnonzero(np.isin(sampled.survey_domain, in_survey)), cluster)
    if unmatched.size and request.method == "eb" and survey.clusters is not None:
        names = label_text(survey.clusters.gather(unmatched))
        warn(
            f"Column '{request.cluster}' of the census lacks {unmatched.size:,} of the {order.size:,} "
            "surveyed clusters in their areas: "
            f"{listing(names)}.{why_unmatched(names, label_text(clusters.labels))} Census clusters without "
            "a match are predicted as unsampled ones. If both tables describe the same clusters, give them "
            "the same codes.",
            DataWarning,
        )
    return Places(domain_key, domain, cluster_key, cluster)
