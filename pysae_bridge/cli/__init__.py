"""The `pysae` command."""

import gc

from pysae_bridge._console import forgiving_console
from pysae_bridge.cli._app import app


def main() -> None:
    # Imports make many lasting objects, and searching them for garbage takes a tenth of a short command.
    gc.set_threshold(200_000)
    try:
        with forgiving_console():
            app(prog_name="pysae")
    finally:
        gc.freeze()
