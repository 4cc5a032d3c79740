import pytest
import yaml

from benchmarks.common import ROOT
from smartem_lib import SmartEMError
from smartem_lib.config.edit import with_values
from smartem_lib.config.model import Config
from smartem_lib.config.read import build_config, merged, read_config
from smartem_lib.config.write import as_yaml, key_reference


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "config.yaml").write_bytes(text.encode(encoding))
    return read_config(tmp_path / "config.yaml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "imaging:\n  rescan_rat: 0.1\n",
            r"line 2: unknown key imaging.rescan_rat. Did you mean imaging.rescan_rate",
        ),
        ("overlap: 0.1\n", r"line 1: unknown key overlap. Did you mean wafer.overlap"),
        ("wafer:\n  overlap: 10\n", r"line 2: wafer.overlap: must be less than or equal to 0.5"),
        (
            "imaging:\n  scan_dwell_ns: 75e-9\n",
            r"line 2: imaging.scan_dwell_ns: must be greater than or equal to 25",
        ),
        ("imaging:\n  scan_dwell_ns: .nan\n", r"line 2: imaging.scan_dwell_ns"),
        ("imaging:\n  rescan_rate: yes\n", r"must not be true or false"),
        ("imaging:\n  rescan_rate: 0,1\n", r"line 2: imaging.rescan_rate: must be a valid number"),
        ("imaging:\n  rescan_dwell_ns: 9000\n", r"over faults.max_dose_ns"),
        ("imaging:\n  rounds: 12\n  rescan_dwell_ns: 100\n", r"leaves under 25 ns"),
        ("imaging:\n  error_model: a.safetensors\n", r"error_model goes with policy: errnet"),
        ("wafer:\n  grid: 30\n", r"ROWSxCOLUMNS"),
        ("wafer:\n  grid: 3x3\n  grid: 4x4\n", r"line 3: wafer.grid is already set on line 2"),
        ("wafer:\n\tgrid: 3x3\n", r"line 2: is not valid YAML"),
        ("wafer: &a\n  grid: *a\n", r"nests or repeats too much"),
        ("wafer: 3\n", r"must hold indented"),
        ("format_version: 4\n", r"version 4"),
    ],
)
def test_bad_settings_name_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(SmartEMError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, encoding):
    text = "# 4 µm\r\nformat_version: 2\r\n"
    text += "imaging:\r\n  scan_dwell_ns: 050\r\n  tile_width_px: 2048\r\n  padding_nm: 2.8e1\r\n"
    text += "wafer:\r\n  grid: 3 X 3\r\nalign:\r\n"
    assert read(tmp_path, text, encoding) == Config()


def test_section_names_keep_their_zeros(tmp_path):
    assert read(tmp_path, "align:\n  bad_sections: [007, 12]\n").align.bad_sections == ("007", "12")


def test_a_written_config_reads_back(tmp_path):
    config = build_config(
        {"simulator": {"specimen": 'C:\\new "é": #1'}, "wafer": {"overlap": 1e-5}}, "test"
    )
    assert read(tmp_path, as_yaml(config)) == config


def test_the_checkout_holds_the_demo_and_describes_every_key(tmp_path, smartem):
    smartem("init", tmp_path)
    assert read_config(ROOT / "config" / "config.yaml") == read_config(tmp_path / "config.yaml")
    assert key_reference() in (ROOT / "config" / "README.md").read_text(), "run `make docs`"


@pytest.mark.parametrize(
    "text",
    [
        "",
        "# mine\nmembranes: dark",
        "imaging:\nmembranes: dark\n",
        "imaging: {}  # mine\n",
        "imaging: {rounds: 2, gain_model: old}  # mine\n",
        "imaging:\r\n    # mine\r\n    gain_model:\r\nborders:\r\n    views: 1\r\n",
        '{"imaging": {"rounds": 2}}',
    ],
)
def test_keys_are_set_without_touching_the_rest(text):
    values = {"imaging": {"gain_model": "é: #1", "scan_dwell_ns": 50}, "borders": {"model": "b"}}
    edited = with_values(text, values)
    assert yaml.safe_load(edited) == merged(yaml.safe_load(text) or {}, values)
    assert ("# mine" in edited) == ("# mine" in text)


@pytest.mark.parametrize(
    ("imaging", "expected"),
    [
        ("{pixel_nm: 6}", (50, 300, 0.35, 3)),
        ("{policy: errnet}", (75, 800, 0.1, 1)),
        ("{scan_dwell_ns: 75, rescan_dwell_ns: 800, rescan_rate: 0.1}", (75, 800, 0.1, 1)),
    ],
)
def test_the_best_schedule_is_the_default_and_the_papers_has_a_name(tmp_path, imaging, expected):
    config = read(tmp_path, f"imaging: {imaging}")
    assert tuple(config.imaging.schedule.values())[:4] == expected
    assert config.synapses.min_per_connection == 1
