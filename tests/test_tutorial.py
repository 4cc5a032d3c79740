import re
import shlex

import pandas as pd
import pytest

from benchmarks.common import ROOT
from smartem_lib.core.geometry import Box
from smartem_lib.store.pictures import write_image
from tests.conftest import typed


@pytest.mark.long
def test_the_tutorials_commands_end_with_a_connectome(tmp_path, tissue, wheel_programs):
    """They run from a wheel, outside the checkout."""
    where = "import smartem_lib; print(smartem_lib.snakefile())"
    assert str(ROOT) not in typed("python", "-c", where, cwd=tmp_path, programs=wheel_programs)
    for z in (1, 2):
        for column in (1, 2):
            tile = tissue.image[Box.of((256, 256), 4 * z, 190 * column).slices]
            write_image(tmp_path / "tiles" / f"s{z}_r1_c{column}.tif", tile)
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.DOTALL)
    for line in "".join(blocks).splitlines():
        if not line.startswith("smartem view"):  # It never ends. A browser tests it elsewhere.
            typed(*shlex.split(line), cwd=tmp_path, programs=wheel_programs)
    assert len(pd.read_csv(tmp_path / "demo" / "results" / "tables" / "connections.csv"))
    assert (tmp_path / "demo" / "results" / "report.html").exists()
    assert "Nothing to be done" in typed(
        "snakemake", "--dry-run", cwd=tmp_path / "demo", programs=wheel_programs
    )
    assert (tmp_path / "mine.preview.png").exists()
    assert len(pd.read_csv(tmp_path / "mine" / "results" / "tables" / "neurons.csv")) > 5
