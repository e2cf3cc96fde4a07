"""The `pysae` command."""

from pysae_bridge._console import forgiving_console
from pysae_bridge.cli._app import app


def main() -> None:
    with forgiving_console():
        app(prog_name="pysae")
