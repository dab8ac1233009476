"""Which flags a text names, and which of them the command that printed it does not have."""

import re
from functools import cache

from pcavars.cli import COMMANDS, command_parser

FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*[a-z]")
# A flag that follows the name of another command or program in its sentence is that one's.
_OWNER = re.compile(rf"(?:pcavars |')({'|'.join(COMMANDS)})\b|\b(gmx|pip|configure|plumed(?= [a-z_]+ --))\b")


@cache
def flags_of(command):
    return set(FLAG.findall(command_parser(command).format_help()))


def foreign_flags(command, text):
    """List the flags in a command's messages that neither it has, nor a command that their sentence names."""
    found = []
    for sentence in re.split(r"\. (?=[A-Z'])|\n", text):
        for flag in FLAG.finditer(sentence):
            owners = _OWNER.findall(sentence)
            known = flags_of(command).union(*(flags_of(ours) for ours, _ in owners if ours))
            if flag[0] not in known and not any(program for _, program in owners):
                found.append(f"{flag[0]} in: {sentence}")
    return found
