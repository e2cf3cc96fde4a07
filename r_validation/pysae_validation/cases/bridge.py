"""R, as the suite runs it, orders text as in an English locale, whatever the machine's own."""

from pysae_validation.suite import Case, Tolerance

ORDERED = ["10", "2", "a b", "a_b", "a-b", "a1", "ab", "aB", "Ab", "äb", "ac", "Zell"]

CASES = [
    Case(
        name="bridge-collation",
        data=lambda: {"labels": sorted(ORDERED)},
        r="list(sorted = sort(labels))",
        ours=lambda labels: {"sorted": ORDERED},
        tolerance=Tolerance(0, "Labels are equal or they are not."),
    )
]
