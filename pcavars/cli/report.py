"""`pcavars report`: write a model's HTML page."""

from pathlib import Path

from pcavars.cli import diagnose
from pcavars.cli import options as shared
from pcavars.cli.options import Options, Parser
from pcavars.support.output import refuse_replacing_input


def configure(parser: Parser) -> None:
    """Add the arguments and flags of `report` to its parser."""
    diagnose.add_shared_arguments(parser)
    shared.add_output(parser, "FILE", "the page to write (default: DIR/report.html)", required=False)
    shared.add_progress(parser)


def run(options: Options) -> None:
    """Write the page, and print its verdict."""
    from pcavars.cv.loading import source_file
    from pcavars.pages.report import write_report
    from pcavars.support.output import refuse_overwrite

    file = source_file(options.source)
    path: Path = options.output or file.with_name("report.html")
    refuse_replacing_input([path], [file, *options.trajectories])
    refuse_overwrite([path], options.force)
    evidence = diagnose.evidence(options)
    diagnostics = write_report(evidence, path, options.temperature, options.force, shared.shows_progress(options))
    if options.json:
        shared.show(diagnostics, as_json=True)
    else:
        print("\n".join(diagnostics.verdict))
    shared.say(f"Wrote {path}")
