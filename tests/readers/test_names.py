import pytest
from hypothesis import given
from hypothesis import strategies as st

from smartem_lib import SmartEMError
from smartem_lib.readers.layouts import names
from smartem_lib.readers.layouts.numbering import planes_from_names

FORMS = {
    "Tile_r{r}-c{c}_S_{z:03d}_99{z}": names.spelled_out,
    "z{z}/x{c:04d}_y{r:04d}": names.spelled_out,
    "Slice {z} - Row {r} Col {c}": names.spelled_out,
    "brainSec{z}Row{r}Column{c}": names.spelled_out,
    "s{z}r{r}c{c}_{r}{c}77": names.spelled_out,
    "layer_{z}/{c}{r}5_tr{r}-tc{c}": names.spelled_out,
    "sec{z}/row{r}/col{c}": names.spelled_out,
    "cut {z}_{r}_{c}": names.plain,
    "{z}/{r}_{c}": names.bare_pair,
    "w{z} tile({r},{c})": names.bare_pair,
    "{c}.{z}+[{r}]": names.from_pattern("{col}.{section}+[{row:03d}].png"),
    "day{z}/a{r}b{c}-{r}{z}": names.from_pattern("a{row}b{column}-*"),
}
INDEX = st.integers(0, 999)


@pytest.mark.parametrize("form", FORMS)
@given(INDEX, INDEX, INDEX)
def test_a_name_gives_its_place_and_tells_sections_apart(form, z, r, c):
    here, beside, below = (
        FORMS[form](form.format(z=z + dz, r=r, c=c * keep)) for dz, keep in ((0, 1), (0, 0), (1, 1))
    )
    assert here.place == (r, c)
    assert here.section == beside.section != below.section


@pytest.mark.parametrize(
    ("name", "channel"),
    [("s1_y2_x3_c0", "c0"), ("s1_r2_c3_ch1", "ch1"), ("InLens/s1_r2_c3", "InLens")],
)
def test_a_channel_is_no_part_of_the_section(name, channel):
    assert names.spelled_out(name) == ("s1", (2, 3), channel)


@pytest.mark.parametrize("name", ["scan-2024-03-01", "section_12", "cortex12_crop3", "box3_tray4"])
def test_a_plain_sections_name_is_no_place(name):
    assert not any(read(name) for read in (names.spelled_out, names.plain, names.bare_pair))


@given(st.text("{}*rowclumnsecti_/(.\\", max_size=30))
def test_any_pattern_is_read_or_refused(pattern):
    try:
        assert names.from_pattern("{row}x{column}" + pattern)("") is None
    except SmartEMError as error:
        assert "--pattern" in str(error)


@pytest.mark.parametrize(
    ("sections", "planes"),
    [
        ("s8 s9 s12", [0, 1, 4]),
        ("z1 z3", [0, 2]),
        ("10 20 40 50", [0, 1, 3, 4]),
        ("S_001_9 S_002_999 S_004_12345", [0, 1, 3]),
        ("w1_s8 w1_s10 w2_s1 w2_s2", [0, 2, 3, 4]),
        ("t101500 t103012 t110947", [0, 1, 2]),
        ("a b c", [0, 1, 2]),
    ],
)
def test_gaps_in_the_numbers_keep_their_place(sections, planes):
    assert planes_from_names(sections.split()) == planes
