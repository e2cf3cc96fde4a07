"""Draw the manual's images from the example data: python docs/_build/figures.py"""

from __future__ import annotations

import io
import subprocess
import sys
import tempfile
from pathlib import Path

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
    direct = sb.direct(
        "income", survey, domain="district", weights="weight", strata="district", cluster="village"
    )
    fit = sb.bayes_area(
        "income ~ employed + urban", districts, domain="district", direct=direct, size="households", seed=1
    )
    model = sb.nested_error("income ~ age + employed", survey, domain="district")
    plan = sb.allocate(
        districts, domain="district", size="households", n=1500, variance=100, variance_ratio=0.1
    )
    sweep = plan.sweep(exponent=[0, 0.5, 1, 2], national_priority=[0.1, 1, 3, 10, 30])
    return {
        "comparison": fit.plot("comparison"),
        "cv": fit.plot("cv"),
        "ranks": model.predict_means(districts, size="households").plot("ranks"),
        "sweep": sweep.plot("national"),
    }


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
