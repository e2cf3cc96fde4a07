"""Draw the manual's images from the example data: python docs/_build/figures.py"""

from __future__ import annotations

import io
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import geopandas
import shapely
from matplotlib.figure import Figure
from PIL import Image

import pysae_bridge as sb

IMAGES = Path(__file__).parents[1] / "images"


def store(name: str, source: Path | io.BytesIO) -> None:
    """A palette of 128 colours makes the file much smaller, and is enough for a plot."""
    Image.open(source).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(
        IMAGES / f"{name}.png", optimize=True
    )


def plots() -> dict[str, Figure]:
    country = sb.example_data()
    survey, districts = country.survey, country.districts
    design = {"domain": "district", "weights": "weight", "strata": "district", "cluster": "village"}
    areas = {"data": districts, "domain": "district", "size": "households"}
    means = sb.bayes_area("~ employed + urban", direct=sb.direct("income", survey, **design), seed=1, **areas)
    poor = sb.direct("poor", survey, **design)
    shares = sb.bayes_area("~ employed + urban", direct=poor, family="binomial", seed=1, **areas)
    model = sb.nested_error("income ~ age + employed", survey, domain="district")
    plan = sb.allocate(n=1500, variance=100, **areas)
    x, y = districts.select("x", "y").to_numpy().T
    shapes = geopandas.GeoDataFrame({"id": districts["district"]}, geometry=shapely.box(x, y, x + 1, y + 1))
    return {
        "comparison": shares.plot("comparison"),
        "coverage": coverage(),
        "cv": means.plot("cv"),
        "map": shares.map(shapes, domain="id", percent=True, flags=sb.PublicationRules(exempt_se=0.05)),
        "ranks": model.predict_means(districts, size="households").plot("ranks"),
        "sweep": plan.sweep(exponent=[0, 1, 2], national_priority=[0.1, 3, 10, 30]).plot("national"),
    }


def coverage() -> Figure:
    """The range of each column of the tables on real populations, so that the page holds the only figures."""
    page = (IMAGES.parent / "reference" / "coverage.md").read_text("utf-8").split("\n## ")[1]
    columns = []
    for kind, table in zip(["Area", "Poverty map:"], re.findall(r"(?:^\|.*\n)+", page, re.M), strict=True):
        header, _, *rows = (line.split("|")[2:-1] for line in table.splitlines())
        for name, *cells in zip(header, *rows, strict=True):
            values = [int(value) for value in re.findall(r"\d+", " ".join(cells))]
            columns.append((f"{kind} {name.split(',')[0].strip()}", min(values), max(values)))
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    axes = figure.subplots()
    for start, label, colour in [(0, "recommended model", "#1f63ac"), (1, "classic model", "#e08a1e")]:
        names, low, high = zip(*columns[start::2], strict=True)
        places = [row + 0.3 * start - 0.15 for row in range(len(names))]
        axes.hlines(places, low, high, colors=colour, linewidth=8, label=label)
    axes.axvline(95, color="#555555", linestyle="--", linewidth=1)
    axes.set_yticks(range(len(names)), names)
    axes.set(xlim=(40, 100), xlabel="Areas whose 95% interval held the truth (%), from worst case to best")
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper left", frameon=False)
    return figure


def main() -> None:
    for name, figure in plots().items():
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=80)
        store(name, buffer)
    with tempfile.TemporaryDirectory() as folder:
        command = "from pysae_bridge.cli import main; main()"
        subprocess.run([sys.executable, "-c", command, "demo", "--output", folder], check=True)
        store("poverty-map", Path(folder) / "poverty-map.png")


if __name__ == "__main__":
    main()
