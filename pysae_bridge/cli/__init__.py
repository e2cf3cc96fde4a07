"""The `pysae` command."""

from pysae_bridge.cli._app import app


def main() -> None:
    app(prog_name="pysae")
