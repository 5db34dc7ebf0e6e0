"""The command line. Each command imports what it needs when it runs, so that `--help` and `check` answer at once."""

import errno
import gc
import io
import json
import logging
import os
import re
import signal
import sys
import threading
import traceback
from contextlib import suppress
from typing import Any

import click

from hugetab.errors import ClusterError, ClusterLost, InputError
from hugetab.version import VERSION
from hugetab_flows.terminal import paragraph, safe, showing_progress

log = logging.getLogger("hugetab")
STOP_SECONDS = 10
ANALYSIS = click.argument("analysis")
INPUT = click.option(
    "--input", "inputs", multiple=True, metavar="PATH", help="Data to use in place of input.path. May be repeated."
)
OUTPUT = click.option("--output", metavar="DIR", help="Folder or URL for the results.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="hugetab")
def commands() -> None:
    """Log-linear analysis of contingency tables far too large to list."""


@commands.command()
@ANALYSIS
@INPUT
@OUTPUT
@click.option("--workers", type=click.IntRange(1), help="Worker processes to start.")
@click.option("--scheduler", metavar="ADDRESS", help="A running Dask scheduler to use.")
@click.option("--direct", is_flag=True, help="Run without Prefect, and on threads unless a cluster is asked for.")
@click.option("--fresh", is_flag=True, help="Ignore saved progress.")
def run(analysis: str, inputs: tuple[str, ...], **options: Any) -> None:
    """Run an analysis."""
    from hugetab_flows import analysis as analyses
    from hugetab_flows import orchestrator
    from hugetab_flows.request import Request
    from hugetab_flows.validation import validate

    if options["workers"] and options["scheduler"]:
        raise click.UsageError("Give --workers or --scheduler, not both.")
    request = Request(analysis, list(inputs), **options)
    settings = analyses.read(analysis, request.inputs, request.output)
    checked = validate(settings)
    with showing_progress():
        from hugetab.kernels import is_compiled
        from hugetab.reporting.overview import overview
        from hugetab_flows import run as running

        if not is_compiled():
            log.warning("Compiling kernels. This takes up to a minute, and each is compiled once per installation.")
        with running.Run(request, settings, checked).opened() as current:
            if request.direct:
                running.direct(current)
            else:
                with orchestrator.starting() as embedded:
                    if embedded:
                        with suppress(ClusterLost, OSError):  # the flow tries again
                            current.tabulate()
                from hugetab_flows.flow import run_as_flow

                run_as_flow(current)
    if checked.has_table:
        click.echo(paragraph("table", overview(current.summary["table"])))
    for name, finding in current.findings.items():
        click.echo(paragraph(name, finding))
    for text in current.warnings:
        click.echo(paragraph("warning", text))
    click.echo(paragraph("report", f"{current.folder}/report.html"))


@commands.command()
@ANALYSIS
@INPUT
def check(analysis: str, inputs: tuple[str, ...]) -> None:
    """Validate an analysis against its data's header, and print the plan."""
    from hugetab_flows import analysis as analyses
    from hugetab_flows.plan import describe
    from hugetab_flows.validation import validate

    settings = analyses.read(analysis, list(inputs))
    click.echo(safe("\n".join(describe(settings, validate(settings)))))


def _listed(_: click.Context, __: click.Parameter, text: str | None) -> list[str] | None:
    return [name.strip() for name in text.split(",")] if text else None


def _by_column(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, list[str]]:
    labels: dict[str, list[str]] = {}
    for column, is_pair, label in (pair.partition("=") for pair in pairs):
        if not is_pair:
            raise click.BadParameter(f"write {column!r} as COLUMN=LABEL.")
        labels.setdefault(column, []).append(label)
    return labels


def _positions(_: click.Context, __: click.Parameter, text: str | None) -> dict[str, list[int]]:
    positions = {}
    for field in text.split(",") if text else ():
        if not (found := re.fullmatch(r"\s*(.+?)\s*[=:]\s*(\d+)(?:-(\d+))?\s*", field)):
            raise click.BadParameter(f"write {field!r} as NAME=FIRST-LAST.")
        positions[found[1]] = [int(found[2]), int(found[3] or found[2])]
    return positions


@commands.command()
@click.argument("data")
@click.option("--output", metavar="FILE", help="Write the analysis to this new file, and not to standard output.")
@click.option("--codebook", metavar="FILE", help="A DDI, Stata or SPSS codebook. Default: the one beside the data.")
@click.option("--sheet", help="The sheet of a spreadsheet, or the data set of a SAS or JSON-stat file.")
@click.option("--table", type=int, help="Of several tables in one file, the one to read, from 1.")
@click.option("--format", help="Such as delimited, fixed, px or jsonstat.")
@click.option("--encoding", help="Such as utf-8, cp1250 or shift_jis.")
@click.option("--delimiter", help="One character, or tab.")
@click.option("--decimal", help="The decimal mark: a point or a comma.")
@click.option("--skip", type=int, help="Lines above the header.")
@click.option("--header-rows", type=int, help="Rows of headings.")
@click.option("--description-rows", type=int, help="Rows under the header that describe the columns.")
@click.option("--footer-rows", type=int, help="Rows of notes at the end.")
@click.option("--blank-rows", help="Rows of empty fields: skip or keep.")
@click.option("--columns", metavar="A,B,C", callback=_listed, help="The names, for a file without a header.")
@click.option("--positions", metavar="A=1-2,B=3", callback=_positions, help="The columns of a fixed-width file.")
@click.option("--record-type", help="Of hierarchical data, the records to count.")
@click.option("--count", metavar="COLUMN", help="The column of counts.")
@click.option("--weight", metavar="COLUMN", help="The survey's weight.")
@click.option("--missing", metavar="TEXT", multiple=True, help="A text that means missing. May be repeated.")
@click.option("--where", metavar="COLUMN=LABEL", multiple=True, callback=_by_column, help="Keep only such rows.")
@click.option("--exclude", metavar="COLUMN=LABEL", multiple=True, callback=_by_column, help="Leave out such rows.")
def init(data: str, output: str | None, **options: Any) -> None:
    """Profile a data file, and print a first analysis for it. The options are those of `input`, and go into it."""
    from hugetab_flows.starter import starter

    if output and os.path.exists(output):
        raise InputError(f"{output} exists already. Choose another --output, or remove it.")
    try:
        started = starter(data, {key: value for key, value in options.items() if value or value == 0})
    except InputError as error:
        names = "|".join(options)
        message = re.sub(r"input\.(exclude|where): \{([^:{}]+): \[?([^,\[\]{}]+)\]?\}", r'--\1 "\2=\3"', str(error))
        raise InputError(re.sub(rf"\binput\.({names})\b(?::(?= \d))?", _as_flag, message)) from None
    if output:
        with open(output, "x", encoding="utf-8") as file:
            file.write(started.text)
    elif sys.stdout.isatty():
        click.echo(started.text, nl=False)
    else:
        click.echo(started.text.encode(), nl=False)  # in UTF-8, whatever the console's code page
    if output or not sys.stdout.isatty():
        click.echo(safe("\n".join([*started.questions, started.ending])), err=True)


def _as_flag(setting: re.Match[str]) -> str:
    return "--" + setting[1].replace("_", "-")


@commands.command()
@click.argument("folder")
@click.option("--model", type=click.Choice(["census", "banded"]), default="census", show_default=True)
@click.option("--rows", type=click.IntRange(1), default=100_000, show_default=True)
@click.option("--variables", type=click.IntRange(2, 1000), help="Default: 12 for census, 13 for banded.")
@click.option("--levels", type=click.IntRange(2, 40), help="Of each variable. Default: mixed for census, 3 for banded.")
@click.option("--format", "suffix", type=click.Choice(["parquet", "csv"]), default="parquet", show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def simulate(folder: str, model: str, rows: int, suffix: str, seed: int, **sizes: int | None) -> None:
    """Write microdata from a known model to FOLDER, with that model as model.json."""
    from hugetab import files, simulation
    from hugetab.storage.models import write_model

    folder = files.absolute(folder)
    truth = getattr(simulation, model)(seed=seed, **{key: value for key, value in sizes.items() if value})
    names = simulation.part_names(truth, folder, rows, suffix)
    write_model(files.join(folder, "model.json"), truth.domain, truth.expecting(rows))
    simulation.write_rows(truth, folder, names, rows, seed)
    click.echo(safe(f"Wrote {rows:,} rows of {len(truth.domain)} variables, and model.json, to {folder}"))


@commands.command()
@ANALYSIS
@OUTPUT
def schedule(analysis: str, output: str | None) -> None:
    """Serve an analysis as a Prefect deployment on its schedule."""
    from hugetab_flows import analysis as analyses
    from hugetab_flows.schedule import serve

    serve(analyses.read(analysis, output=output), output)


@commands.command()
def schema() -> None:
    """Print the JSON Schema of the analysis file, for editors."""
    from hugetab_flows.schema import analysis_schema

    click.echo(json.dumps(analysis_schema(), indent=1))


def _stop(number: int, _: object) -> None:
    deadline = threading.Timer(STOP_SECONDS, _leave)
    deadline.daemon = True
    deadline.start()
    logging.disable(logging.CRITICAL)  # abandoned tasks would log their cancellation
    raise KeyboardInterrupt  # leave through Python, so that workers and the embedded server are stopped


def _leave() -> None:
    """Ctrl-C also reaches the embedded server, and Prefect would then wait for ever to hand it the last logs."""
    import psutil

    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(1)


def main(arguments: list[str] | None = None) -> None:
    gc.set_threshold(100_000)  # the libraries make millions of lasting objects as they load
    for stream in (sys.stdout, sys.stderr):
        if isinstance(
            stream, io.TextIOWrapper
        ):  # on Windows a file or a pipe has a code page, which lacks most letters
            stream.reconfigure(errors="backslashreplace")
    for number in (signal.SIGINT, signal.SIGTERM) if arguments is None else ():
        signal.signal(number, _stop)
    try:
        status = commands(arguments, "hugetab", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except (InputError, ClusterError) as error:
        click.echo(safe(f"error: {error}"), err=True)
        status = 2 if isinstance(error, InputError) else 1
    except (click.Abort, KeyboardInterrupt):
        click.echo("Stopped. Run the same command again to go on from the saved progress.", err=True)
        status = 1
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "The disk is full. Free some space" if full else "Mend that"
        click.echo(
            safe(
                f"error: {str(error) or type(error).__name__}. {cure}, and run again to go on from the saved progress."
            ),
            err=True,
        )
        status = 1
    except Exception:
        click.echo(safe(traceback.format_exc()), err=True)
        status = 1
    if arguments is None:
        gc.freeze()  # spares a last sweep over them as the process ends
    sys.exit(status)
