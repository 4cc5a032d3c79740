"""What a run shows of its jobs' logs."""

import logging
from types import SimpleNamespace

from snakemake_interface_logger_plugins.common import LogEvent

from smartem_lib.core.progress import RESTART, log, log_to
from smartem_lib.jobs.display import brief_display


def shown(folder, capsys, *messages):
    """By a run of one job, which logs these and fails."""
    display = brief_display(False, folder)
    job = SimpleNamespace(jobid=1, rule_name="align", log=["a.log"], created=0, rule_msg=None)
    display.take(SimpleNamespace(stats={"align": 1}), LogEvent.RUN_INFO)
    display.take(job, LogEvent.JOB_INFO)
    log_to(handler := logging.FileHandler(folder / "a.log"))
    for level, text in messages:
        log.log(level, text)
    handler.close()
    display.take(job, LogEvent.JOB_ERROR)
    display.end()
    printed = capsys.readouterr()
    return printed.out.splitlines(), printed.err.splitlines()


def test_warnings_and_errors_are_shown_with_all_their_lines(tmp_path, capsys):
    out, err = shown(
        tmp_path,
        capsys,
        (logging.WARNING, "Put this in config.yaml:\n  repeats: [s3]"),
        (logging.INFO, "The traceback:\n  File a.py"),
        (logging.ERROR, "It has failed.\nTry again."),
    )
    assert out[:-1] == ["warning: Put this in config.yaml:", "  repeats: [s3]"]
    assert out[-1].startswith("Stopped after 0 of 1 jobs")
    assert err[:-1] == ["error: It has failed.", "Try again."]


def test_a_restart_is_no_failure(tmp_path, capsys):
    assert shown(tmp_path, capsys, (RESTART, "Out of order.")) == (["restart: Out of order."], [])


def test_a_job_that_dies_without_a_word_gets_a_likely_cause(tmp_path, capsys):
    assert "perhaps for memory" in shown(tmp_path, capsys)[1][0]
