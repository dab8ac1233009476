"""The flags that `run` and `explore` share."""

from pathlib import Path
from typing import TYPE_CHECKING

from pcavars.cli import options as shared
from pcavars.cli import values
from pcavars.cli.options import Options, Parser

if TYPE_CHECKING:
    from pcavars.dynamics.running.settings import SystemSettings

# The options that describe the system. `SystemSettings`, `run` and `explore` take them under the same names.
SYSTEM_OPTIONS = (
    *("forcefield", "topology", "system", "solvent", "box", "cutoff"),
    *("temperature", "friction", "pressure", "platform", "dt", "equilibration"),
)


def add_system(parser: Parser) -> None:
    """Add the structure, the seed, the progress flags, and the flags that describe the system and its dynamics."""
    text = (
        "a PDB or mmCIF file with all atoms; with --topology or --system also a GRO, SDF, MOL2, Amber restart or "
        "CHARMM coordinate file"
    )
    parser.add_argument("structure", type=Path, metavar="STRUCTURE", help=text)
    parser.add_argument(
        "--seed", type=int, metavar="N", help="the seed of the random numbers (default: a new one each time)"
    )
    shared.add_progress(parser)
    group = parser.add_argument_group("the system")
    text = "OpenMM's force-field files, or a PSF file's parameter files (default: amber99sb.xml,tip3p.xml)"
    group.add_argument("--forcefield", type=values.names, default=[], metavar="A.xml,B.xml", help=text)
    group.add_argument("--topology", type=Path, metavar="FILE", help="an Amber, GROMACS or CHARMM topology")
    text = "a System from OpenMM's XmlSerializer, which is simulated as it is"
    group.add_argument("--system", type=Path, metavar="FILE.xml", help=text)
    text = (
        "ignore the box, and run in vacuum or in a generalised Born implicit solvent (default: PME in the structure's "
        "box, or vacuum if it has none)"
    )
    group.add_argument("--solvent", choices=("vacuum", "hct", "obc1", "obc2", "gbn", "gbn2"), help=text)
    text = "the edges of a rectangular box in nm (default: the structure's box)"
    group.add_argument("--box", type=float, nargs=3, metavar=("A", "B", "C"), help=text)
    text = "the cutoff of the nonbonded forces (default: 1 in a box, or 1.2 for CHARMM; none in implicit solvent)"
    group.add_argument("--cutoff", type=float, metavar="NM", help=text)
    shared.add_temperature(group, "the temperature of the Langevin thermostat (default: 300)", 300.0)
    group.add_argument("--friction", type=float, default=1.0, metavar="1/PS", help="its friction (default: 1)")
    group.add_argument(
        "--pressure",
        type=float,
        metavar="BAR",
        help="hold this pressure with a Monte Carlo barostat (default: constant volume)",
    )
    group.add_argument(
        "--platform", metavar="NAME", help="the OpenMM platform, such as Reference, CPU or CUDA (default: the fastest)"
    )
    group.add_argument("--dt", type=float, default=0.002, metavar="PS", help="the time step (default: 0.002)")
    text = (
        "the length of the unbiased equilibration between the minimisation and time zero; 0 skips both, for a "
        "structure that comes from a simulation (default: 20)"
    )
    group.add_argument("--equilibration", type=float, default=20.0, metavar="PS", help=text)


def system_settings(options: Options) -> "SystemSettings":
    """Gather the structure and the flags that describe the system, and check them."""
    from pcavars.dynamics.running.settings import SystemSettings

    return SystemSettings(options.structure, **{name: getattr(options, name) for name in SYSTEM_OPTIONS})
