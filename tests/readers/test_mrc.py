"""Which way the rows of an MRC file run."""

import mrcfile
import numpy as np
import pytest

from smartem_lib import open_project
from smartem_lib.core.files import write_record
from smartem_lib.readers.images import Page
from smartem_lib.readers.links import follow_link

ROWS = np.arange(64 * 64, dtype=np.uint16).reshape(64, 64)
FEI = {"exttyp": b"FEI1", "nversion": 20140}


def written(path, is_of_imod=False, **header):
    with mrcfile.new(path, ROWS) as file:
        for key, value in header.items():
            file.header[key] = value
    if is_of_imod:
        content = path.read_bytes()
        path.write_bytes(content[:152] + b"IMOD" + content[156:])
    return path


@pytest.mark.parametrize(
    ("header", "step"),
    [
        (FEI, 1),
        ({"mapr": -2}, 1),
        (FEI | {"is_of_imod": True}, -1),
        (FEI | {"nversion": 20141}, -1),
        ({"nversion": 20140}, -1),
    ],
)
def test_only_thermo_fishers_rows_run_from_the_top(tmp_path, smartem, header, step):
    source = written(tmp_path / "a.mrc", **header)
    smartem("import", source, tmp_path / "p", "--pixel-nm", 6, "--aligned", "--link")
    assert np.array_equal(open_project(tmp_path / "p").tile("a", "r000_c000").image, ROWS[::step])


@pytest.mark.parametrize(("version", "step"), [(2, 1), (3, -1), (4, 1)])
def test_an_older_link_to_such_a_file_reads_as_it_did(tmp_path, version, step):
    page = Page(written(tmp_path / "a.mrc", **FEI))
    write_record(tmp_path / "source.json", {"folder": str(tmp_path)})
    link = {"file": page.path.name, "page": {}, "box": [0, 0, 64, 64]}
    assert np.array_equal(follow_link(tmp_path / "s" / "t.tif", link, version), ROWS[::step])
