import itertools

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

import pysae_bridge as sb

# The population of the 26 Swiss cantons in the census of 2000 (Swiss Federal Statistical Office).
POPULATION = {
    "ZH": 1247906, "BE": 957197, "LU": 350504, "UR": 34777, "SZ": 128704, "OW": 32427, "NW": 37235,
    "GL": 38183, "ZG": 100052, "FR": 241706, "SO": 244341, "BS": 188079, "BL": 259374, "SH": 73392,
    "AR": 53504, "AI": 14618, "SG": 452837, "GR": 187058, "AG": 547493, "TG": 228875, "TI": 306846,
    "VD": 640657, "VS": 272399, "NE": 167949, "GE": 413673, "JU": 68224,
}  # fmt: skip
CANTONS = pl.DataFrame({"canton": list(POPULATION), "population": list(POPULATION.values())})
SMALL = pl.DataFrame(
    {
        "canton": list("abcd"),
        "population": [40, 900, 250, 12],
        "variance": [4.0, 1.0, 2.5, 9.0],
        "ratio": [0.1, 0.4, 0.05, 0.2],
        "cost": [3.0, 1.0, 2.0, 5.0],
        "need": [1.0, 0.0, 2.0, 5.0],
    }
)


def allocate(data=CANTONS, **options):
    return sb.allocate(data, domain="canton", size="population", **options)


def objective(n, national_priority, composite):
    size, variance, ratio = (SMALL[name].to_numpy() for name in ("population", "variance", "ratio"))
    mse = variance * ratio / (1 + n * ratio) if composite else variance / n
    return mse @ size / size.sum() + national_priority * (variance / n) @ (size / size.sum()) ** 2


@pytest.mark.parametrize(("exponent", "expected"), [(0, 0.14393), (2, 0.10000)])
def test_swiss_national_standard_error(exponent, expected):
    plan = allocate(n=10_000, variance=100, exponent=exponent)
    assert plan.exact_national_standard_error == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize(("ratio", "expected"), [(None, [1211.675, 80.424]), (0.1, [1231.982, 72.253])])
def test_swiss_sizes_of_zurich_and_appenzell(ratio, expected):
    table = allocate(n=10_000, exponent=1, national_priority=10, variance_ratio=ratio).table
    sizes = dict(zip(table["domain"], table["exact"], strict=True))
    assert [sizes["ZH"], sizes["AI"]] == pytest.approx(expected, abs=5e-4)
    assert table["n"].sum() == 10_000


def test_exponent_two_is_proportional_allocation():
    size = CANTONS.sort("canton")["population"].to_numpy()
    np.testing.assert_allclose(allocate(n=10_000, exponent=2).table["exact"], 1e4 * size / size.sum(), 1e-10)


def test_the_papers_negative_sizes_become_zero_and_the_rest_follow_its_formula():
    with pytest.warns(sb.EstimateWarning, match="samples nobody"):
        exact = allocate(n=1000, variance_ratio=0.005).table["exact"].to_numpy()
    root = np.sqrt(CANTONS.sort("canton")["population"].to_numpy())
    kept = exact > 0
    formula = (1000 + kept.sum() / 0.005) * root / root[kept].sum() - 1 / 0.005
    np.testing.assert_allclose(exact, np.maximum(formula, 0), atol=1e-8)


@pytest.mark.parametrize("composite", [False, True])
@pytest.mark.parametrize("quota", [1, 3])
def test_whole_numbers_beat_every_other_whole_allocation(composite, quota):
    options = {"variance_ratio": "ratio"} if composite else {}
    plan = allocate(
        SMALL, n=30, variance="variance", national_priority=0.5, maximum=13, quota=quota, **options
    )
    steps = range(quota, 14, quota)
    rivals = [n for n in itertools.product(steps, repeat=4) if sum(n) == 30 and n[3] <= 12]
    assert tuple(plan.table["n"]) == min(rivals, key=lambda n: objective(np.array(n), 0.5, composite))


def test_a_budget_agrees_with_a_general_optimiser_and_is_not_exceeded():
    cost = SMALL["cost"].to_numpy()
    options = {"variance": "variance", "variance_ratio": "ratio", "national_priority": 2, "minimum": 8}
    table = allocate(SMALL, budget=300, cost="cost", **options).table
    rival = minimize(
        lambda n: 1e3 * objective(n, 2, True),
        np.full(4, 10.0),
        bounds=[(8, size) for size in SMALL["population"]],
        constraints={"type": "eq", "fun": lambda n: n @ cost - 300},
        tol=1e-12,
    )
    np.testing.assert_allclose(table["exact"], rival.x, rtol=1e-4)  # the optimiser's own precision
    assert 300 - cost.min() < table["cost"].sum() <= 300


def test_costs_with_a_fixed_n_give_cochrans_rule():
    table = allocate(SMALL, n=40, variance="variance", cost="cost").table
    share = (SMALL["population"] * SMALL["variance"] / SMALL["cost"]).sqrt()
    np.testing.assert_allclose(table["exact"], 40 * share / share.sum(), 1e-10)
    assert table["n"].sum() == 40


def test_no_sample_exceeds_its_population_even_where_priority_is_zero():
    assert allocate(SMALL, n=400, priority="need").table["n"].to_list() == [40, 98, 250, 12]


@pytest.mark.parametrize("options", [{}, {"variance_ratio": 0.2}, {"finite_population": True}])
def test_the_smallest_sample_for_a_target_cv(options):
    options |= {"variance": 100, "mean": 20}
    plan = allocate(target_cv=0.03, **options).table
    assert plan["cv"].max() <= 0.03
    fewer = CANTONS.sort("canton").with_columns(n=plan["n"] - 1)
    assert allocate(fewer, n=fewer["n"].sum(), maximum="n", **options).table["cv"].min() > 0.03


@pytest.mark.parametrize("unit", [1e-8, 1e12])
def test_row_order_and_unit_change_nothing(unit):
    options = {"n": 5000, "national_priority": 3, "variance_ratio": 0.05}
    base, other = (
        allocate(**options).table,
        allocate(CANTONS.reverse().to_pandas(), variance=unit, **options).table,
    )
    assert base["n"].equals(other["n"])
    np.testing.assert_allclose(other["standard_error"], base["standard_error"] * np.sqrt(unit), 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 3}, "n=3 is too small"),
        ({"n": 5000}, "allow 1,202"),
        ({"n": 100, "minimum": 20}, "area 'd'.*needs 20 units"),
        ({"n": 100, "quota": 3}, "Use 99 or 102"),
        ({"target_cv": 0.1, "mean": 1}, "target_cv cannot be met.*'a', 'd'"),
        ({"budget": 100}, "needs cost"),
        ({"n": 50, "variance_ratio": 0}, "national_priority"),
        ({"n": 50, "variance": "need"}, "area 'b'"),
        ({}, "Give the total sample size"),
    ],
)
def test_impossible_plans_are_explained(options, message):
    with pytest.raises(sb.InputError, match=message):
        allocate(SMALL, **options)


def test_a_sweep_repeats_single_allocations_and_draws_them():
    sweep = allocate(n=10_000, variance=100).sweep(exponent=[0, 1, 2], national_priority=[0, 10])
    single = allocate(n=10_000, variance=100, exponent=1, national_priority=10)
    assert sweep.table.filter(exponent=1, national_priority=10)[:, 2:].equals(single.table)
    assert len(sweep.plot("sizes").axes[0].lines) == 6
    assert sweep.plot("national").axes[0].lines[0].get_ydata()[0] == pytest.approx(0.14393, abs=5e-6)
    assert [axes.get_title("left")[-2:] for axes in sweep.plot("domains", domains=["AI", "ZH"]).axes] == [
        "AI",
        "ZH",
    ]
    assert list(single.plot().axes[0].lines[0].get_ydata()) == single.table["n"].to_list()
