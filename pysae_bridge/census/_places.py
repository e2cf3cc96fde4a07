"""Matching the census's domains and clusters with the survey's."""

from __future__ import annotations

import numpy as np

from pysae_bridge._errors import DataWarning, InputError, listing, warn
from pysae_bridge._labels import LabelIndex, find_labels, label_text, why_unmatched
from pysae_bridge.census._model import CensusModel, MapSurvey
from pysae_bridge.census._request import Request
from pysae_bridge.census._tabulation import Classes, label_keys
from pysae_native.census.protocol import Places
from pysae_native.census.streams import combine


def survey_places(survey: MapSurvey) -> Places:
    """The places of the survey's clusters, or of its domains if it has none."""
    domain = survey.group_domain
    domain_key = label_keys(survey.domains)[domain]
    if survey.clusters is None:
        return Places(domain_key, domain, None, np.full(domain.size, -1), domain)
    cluster_key = combine(domain_key, label_keys(survey.clusters))
    return Places(domain_key, domain, cluster_key, np.arange(domain.size), domain)


def census_places(classes: Classes, request: Request, model: CensusModel, sampled: Places) -> Places:
    """The places of the census's classes. Refuses or reports what the survey has and the census lacks."""
    survey = model.survey
    domains = classes.columns[request.domain]
    in_survey = find_labels(domains.labels, survey.domains)
    absent = np.setdiff1d(np.arange(len(survey.domains)), in_survey)
    if absent.size:
        names = label_text(survey.domains.gather(absent))
        found = (
            f"Column '{request.domain}' of the census lacks {absent.size:,} of the {len(survey.domains):,} "
            f"surveyed areas: {listing(names)}.{why_unmatched(names, label_text(domains.labels))}"
        )
        if (in_survey < 0).all() and (crossed := survey.crossed.get("domain")):
            raise InputError(
                f"{found} The model's domains cross {listing(crossed)}. Name as many in domain=."
            )
        if request.absent_domains == "error":
            raise InputError(
                f"{found} Correct the codes, or pass absent_domains='fit_only' to keep these areas in the "
                "fit and give no estimate for them."
            )
        warn(f"{found} They serve for fitting only.", DataWarning)

    domain, domain_key = in_survey[domains.codes], label_keys(domains.labels)[domains.codes]
    if request.cluster is None or sampled.cluster_key is None:
        return Places(domain_key, domain, None, np.full(domain.size, -1), domains.codes)

    clusters = classes.columns[request.cluster]
    cluster_key = combine(domain_key, label_keys(clusters.labels)[clusters.codes])
    order = np.argsort(sampled.cluster_key)
    nearest = order[
        np.minimum(np.searchsorted(sampled.cluster_key, cluster_key, sorter=order), order.size - 1)
    ]
    cluster = np.where(sampled.cluster_key[nearest] == cluster_key, nearest, -1)
    unmatched = np.setdiff1d(np.flatnonzero(np.isin(sampled.survey_domain, in_survey)), cluster)
    if unmatched.size and model.uses_sampled_effects and survey.clusters is not None:
        names = label_text(survey.clusters.gather(unmatched))
        warn(
            f"Column '{request.cluster}' of the census lacks {unmatched.size:,} of the {order.size:,} "
            "surveyed clusters in their areas: "
            f"{listing(names)}.{why_unmatched(names, label_text(clusters.labels))} Census clusters without "
            "a match are predicted as unsampled ones. If both tables describe the same clusters, give them "
            "the same codes.",
            DataWarning,
        )
    return Places(domain_key, domain, cluster_key, cluster, domains.codes)


def survey_groups(
    survey: MapSurvey, places: Places, levels: dict[str, LabelIndex], request: Request
) -> dict[str, np.ndarray]:
    """For each level, the area of each surveyed household, or -1. `places` are those of the census's classes.

    The census tells the area if the household's domain or cluster lies in just one. Failing that, the
    survey's own column of that name does.
    """
    placed = {}
    for name, level in levels.items():
        codes = _sole_area(places.survey_domain, level.codes, len(survey.domains))[survey.domain]
        if survey.cluster is not None:
            by_cluster = _sole_area(places.survey_cluster, level.codes, survey.group_domain.size)
            codes = np.where(codes < 0, by_cluster[survey.cluster], codes)
        unplaced = (codes < 0) & np.isin(survey.domain, places.survey_domain)
        if unplaced.any() and set(request.columns_of(name)) <= set(survey.frame.columns):
            own = request.crossings[name].labelled(survey.frame)[name]
            codes = np.where(unplaced, find_labels(own, level.labels), codes)
        placed[name] = codes
    return placed


def _sole_area(place: np.ndarray, area: np.ndarray, n_places: int) -> np.ndarray:
    """The one area that holds all the classes of each sampled place, or -1."""
    found = np.full(n_places + 1, -1)
    found[place] = area
    found[place[found[place] != area]] = -1
    return found[:-1]
