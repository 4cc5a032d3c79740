"""Commands for the microscope's computer. None of them needs Snakemake."""

import json
import math
import re
import sys
from datetime import datetime, time, timedelta

from smartem_lib.cli.arguments import Commands, Options, command, number
from smartem_lib.core.errors import SmartEMError
from smartem_lib.core.text import quoted


def add_commands(commands: Commands) -> None:
    parser = command(commands, "acquire", acquire)
    parser.add_argument(
        "--yes", action="store_true", help="go on, however long the measured wafer takes"
    )
    ends = parser.add_mutually_exclusive_group()
    ends.add_argument("--hours", type=number(0, 1e4), metavar="H", help="stop within this time")
    ends.add_argument("--until", metavar="TIME", help="such as 17:30, or '2027-03-01 08:00'")
    command(commands, "status", status).add_argument("--json", action="store_true")
    command(commands, "verify", verify)

    parser = command(commands, "retake", retake)
    parser.add_argument(
        "tiles", nargs="*", metavar="SECTION[/TILE]", help="such as s0003/r001_c002"
    )
    parser.add_argument("--flagged", action="store_true", help="every flagged tile")

    examination = command(commands, "doctor", doctor)
    examination.add_argument("--json", action="store_true")
    for parser in (examination, command(commands, "check-driver", check_driver)):
        parser.add_argument(
            "--at-mm",
            nargs=2,
            type=number(-500, 500),
            metavar=("X", "Y"),
            help="raw stage position of tissue that you can spare",
        )


def _image(options: Options, names: list[str], seconds: float = math.inf) -> None:
    from smartem_lib.acquire.booking import Booking
    from smartem_lib.core.workers import prepare_process
    from smartem_lib.operate.acquisition import acquire
    from smartem_lib.operate.status import absent_tiles, tiles_named
    from smartem_lib.project.folder import Project
    from smartem_lib.project.preflight import check_inputs, warn_of_absent_tiles, warn_of_slips
    from smartem_lib.runs.staleness import require_scans_of_results

    prepare_process()
    project, booking = Project.open(options.folder), Booking(seconds)
    if project.config.microscope.driver == "none":
        raise SmartEMError(
            f"{options.folder}: microscope.driver is `none`, so nothing can be imaged."
        )
    warn_of_slips(project, mosaics := check_inputs(project))
    require_scans_of_results(project, {mosaic.name for mosaic in mosaics})
    if not names:
        warn_of_absent_tiles(project, absent_tiles(project))

    def confirm() -> bool:
        if getattr(options, "yes", False):
            return True
        return sys.stdin.isatty() and input("Go on? [y/N] ").strip().lower() in ("y", "yes")

    print(f"{acquire(project, None, tiles_named(project, names), booking, confirm)} tiles imaged.")
    if booking.is_over:
        print("The booking is over, and the beam is blanked. The same command goes on from here.")


def _seconds_until(text: str) -> float:
    """A time of day means the next time that the clock shows it."""
    now = datetime.now()
    try:
        if re.fullmatch(r"\d\d?:\d\d(:\d\d)?", text):
            end = datetime.combine(now, time.fromisoformat(text if text[2] == ":" else f"0{text}"))
            end += timedelta(days=end <= now)
        else:
            end = datetime.fromisoformat(text)
    except ValueError as error:
        raise SmartEMError(
            f"--until: '{text}' is no time. Write 17:30, or 2027-03-01 08:00."
        ) from error
    if (seconds := end.timestamp() - now.timestamp()) <= 0:
        raise SmartEMError(f"--until: {text} has passed. Give the end of your booking.")
    return seconds


def acquire(options: Options) -> None:
    """Image the tiles that have never been imaged, without any analysis."""
    seconds = math.inf if options.hours is None else 3600 * options.hours
    _image(options, [], _seconds_until(options.until) if options.until else seconds)


def retake(options: Options) -> None:
    """Image chosen tiles again. The old scans are kept in raw/SECTION/replaced."""
    from smartem_lib.operate.status import status
    from smartem_lib.project.folder import Project

    names = options.tiles + (
        list(status(Project.open(options.folder))["flagged"]) if options.flagged else []
    )
    if names:
        _image(options, names)
    elif options.flagged:
        print("No tile is flagged.")
    else:
        raise SmartEMError("Name the tiles to retake, or pass --flagged.")


def status(options: Options) -> None:
    """Show progress, time left and flagged tiles."""
    from smartem_lib.operate.status import describe_status, status
    from smartem_lib.project.folder import Project

    state = status(Project.open(options.folder))
    print(json.dumps(state, indent=1) if options.json else describe_status(state))


def verify(options: Options) -> int:
    """Check every raw tile and every result against its checksum."""
    from smartem_lib.core.locks import is_held
    from smartem_lib.operate.status import verify_raw
    from smartem_lib.project.folder import PROJECT_LOCK, Project
    from smartem_lib.project.plan import Plan
    from smartem_lib.runs.scope import Scope
    from smartem_lib.runs.staleness import verify_results

    project = Project.open(options.folder)
    outcomes = list(verify_raw(project))
    problems = [problem for problem in outcomes if problem]
    intact = len(outcomes) - len(problems)
    print(*problems, f"{intact} tiles are intact, {len(problems)} problems.", sep="\n")
    if not project.results.exists():
        return int(bool(problems))
    if is_held(project.root / PROJECT_LOCK):
        print("A run is writing the results, so they were not checked.")
        return int(bool(problems))
    try:
        scope = Scope(Plan(project))
    except SmartEMError as error:
        print(f"The results were not checked, because the project cannot run as it is:\n{error}")
        return int(bool(problems))
    intact, damaged = verify_results(scope)
    print(*damaged, f"{intact} results are intact, {len(damaged)} problems.", sep="\n")
    if damaged:
        print(f"`smartem run {quoted(options.folder)} analysis` mends these.")
    return int(bool(problems or damaged))


def doctor(options: Options) -> int:
    """Test the driver's assumptions on one sacrificial field, and measure overheads and noise.

    For imported tiles, it only says whether the models suit them.
    """
    from dataclasses import asdict

    from smartem_lib.core.files import unused_name, write_record
    from smartem_lib.operate.examination import examine_microscope, examine_tiles, keep_overheads
    from smartem_lib.project.folder import Project

    project = Project.open(options.folder)
    is_imported = project.config.microscope.driver == "none"
    found = examine_tiles(project) if is_imported else examine_microscope(project, options.at_mm)
    has_passed = all(check["passed"] for check in found.checks)
    write_record(unused_name(options.folder / "doctor.json"), asdict(found))
    kept_in = keep_overheads(project, found) if has_passed else None
    if options.json:
        print(json.dumps(asdict(found), indent=1))
    else:
        for check in found.checks:
            _print_check(**check)
        for way, verdict in found.ways.items():
            print(f"       Optional rescans by {way}: {verdict}")
        print("", *found.remarks(), sep="\n")
        if kept_in:
            print(f"The measured overheads are now in {kept_in}.")
        if found.noise:
            print(f"`smartem plan {quoted(options.folder)}` now goes by this measurement.")
    return int(not has_passed)


def check_driver(options: Options) -> int:
    """Test the project's driver against the protocol that every driver has to keep."""
    from smartem_lib.operate.examination import check_driver

    checks = check_driver(options.folder, options.at_mm)
    for check in checks:
        _print_check(*check)
    return int(not all(check.passed for check in checks))


def _print_check(name: str, passed: bool, detail: str) -> None:
    print(f"{'ok    ' if passed else 'FAILED'} {name}: {detail}")
