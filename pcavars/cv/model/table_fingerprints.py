"""The line by which a table of scores tells which CV it is of.

The digest in an input's fingerprint also covers the biased label and the unit of energy. So a table lists, for each
of its first scores and for the residual, the digests that an input which biases just that would have.
"""

from collections.abc import Mapping

from pcavars.cv.model.fingerprint import variable_digest
from pcavars.cv.model.variable import LinearCV, projector_of, scalar_names
from pcavars.io.formats.language.script import number

FINGERPRINTS = "fingerprints"  # the name of the setting
_ENERGY_UNITS = (1.0, 4.184)  # kJ/mol and kcal/mol
_MOST_SCORES = 5


def fingerprint_settings(variable: LinearCV) -> dict[str, str]:
    """Return the '#! SET' line for a table of a CV's values, as in "pc1:DIGEST:DIGEST,residual:DIGEST:DIGEST".

    A CV that is made of columns gets none, since its inputs' digests also cover how they define those.
    """
    if projector_of(variable).argument_names:
        return {}
    entries = []
    for label in (*scalar_names(variable)[:_MOST_SCORES], "residual"):
        digests = [variable_digest(variable, [label, number(unit)]) for unit in _ENERGY_UNITS]
        entries.append(":".join([label, *digests]))
    return {FINGERPRINTS: ",".join(entries)}


def stated_digests(settings: Mapping[str, str]) -> dict[tuple[str, str], str]:
    """Return the digests in a table's settings, by the biased label and the unit of energy as `number` writes it."""
    digests = {}
    for entry in settings.get(FINGERPRINTS, "").split(","):
        label, *of_label = entry.split(":")
        for unit, digest in zip(_ENERGY_UNITS, of_label, strict=False):
            digests[label, number(unit)] = digest
    return digests
