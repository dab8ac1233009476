"""The labels that stand for a variable's features in a PLUMED input, where those are not coordinates."""

from pcavars.cv.model.model import Model
from pcavars.cv.model.variable import projector_of
from pcavars.cv.reference.reference import Reference, meaning_of
from pcavars.cv.spaces.arguments import argument_labels
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.io.formats.language.script import Script


def feature_labels(script: Script, model: Model) -> tuple[str, ...]:
    """Add the lines that compute the model's features, and return the label of each."""
    assert not isinstance(model.space, Coordinates)
    return model.space.add_lines(script, model.labels)


def asked_arguments(source: Model | Reference, prefix: str) -> list[str]:
    """Give the labels that the user must define for this source; none unless it has arguments."""
    if isinstance(source, Model):
        return argument_labels(projector_of(source).argument_names, prefix, source.labels)
    return argument_labels(meaning_of(source).argument_keys, prefix)
