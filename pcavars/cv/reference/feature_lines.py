"""The labels that stand for a variable's features in a PLUMED input, where those are not coordinates."""

from pcavars.cv.model.model import Model
from pcavars.cv.reference.reference import Reference, meaning_of
from pcavars.cv.spaces.arguments import argument_labels
from pcavars.cv.spaces.base import ScalarSpace
from pcavars.io.formats.language.script import Script


def feature_labels(script: Script, model: Model) -> tuple[str, ...]:
    """Add the lines that compute the features of a model that is not of coordinates, and return their labels."""
    assert isinstance(model.space, ScalarSpace)
    return model.space.add_lines(script, model.labels)


def asked_arguments(source: Model | Reference, prefix: str) -> list[str]:
    """Give the labels under which the user must define the source's arguments, if it has any.

    `prefix` starts the labels of the input's own lines, which the arguments must avoid.
    """
    if isinstance(source, Model):
        return argument_labels(source.space.argument_names, prefix, source.labels)
    return argument_labels(meaning_of(source).argument_keys, prefix)
