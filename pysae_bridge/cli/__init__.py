"""The `pysae` command."""

from pysae_bridge._console import forgiving_console, rare_garbage_collection
from pysae_bridge.cli._app import app


def main() -> None:
    with rare_garbage_collection(), forgiving_console():
        app(prog_name="pysae")
