"""Takes the tutorial's pictures from the report that its analysis makes. It needs Chromium on the path."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

DOCS = Path(__file__).resolve().parent.parent / "docs"
PICTURES = {"tutorial-findings.png": ".findings", "tutorial-graph.png": ".graph figure"}

with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
    analysis = Path(folder, "students.yaml")
    analysis.write_text(re.findall(r"```yaml\n(.*?)```", (DOCS / "tutorial.md").read_text(), re.DOTALL)[0])
    Path(folder, "configs").symlink_to(DOCS.parent / "configs")
    subprocess.run([Path(sys.executable).parent / "hugetab", "run", analysis, "--direct"], check=True)
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND", "--no-proxy-server"]
    page = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags).new_page()
    page.goto(Path(folder, "results", "students", "report.html").as_uri())
    for name, selector in PICTURES.items():
        page.locator(selector).screenshot(path=DOCS / "figures" / name)
