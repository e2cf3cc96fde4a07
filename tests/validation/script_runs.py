"""`pysae-validate script` in a process of its own, with stand-ins for the R packages that need a download."""

import json
import os
import subprocess
import sys
from pathlib import Path

FIXTURES = Path(__file__).parent / "fixtures"


def install_stand_ins(r, folder):
    command = [r('file.path(R.home("bin"), "R")').item(), "CMD", "INSTALL", "--no-test-load", "-l", folder]
    packages = [FIXTURES / name for name in ("sae", "emdi", "smallarea")]
    subprocess.run([*command, "--no-docs", "--no-byte-compile", *packages], check=True, capture_output=True)
    return str(folder)


class ScriptTrial:
    def __init__(self, script, folder, *arguments, prelude="", **environment):
        code = f"{prelude}\nfrom pysae_validation.cli import main; main()"
        command = [sys.executable, "-c", code, "script", str(script), "-o", "out", *arguments]
        done = subprocess.run(
            command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
        )
        self.script, self.output, self.code, self.printed = (
            script,
            folder / "out",
            done.returncode,
            done.stdout + done.stderr,
        )

    @property
    def report(self):
        return json.loads((self.output / "report.json").read_text("utf-8"))

    def calls(self, comment):
        lines = self.script.read_text().splitlines()
        return [call for call in self.report["calls"] if lines[call["line"] - 1].endswith(f"# {comment}")]
