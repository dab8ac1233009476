"""The comments that trace a table's rows to their files."""

import json
import re

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pcavars.io.trajectory.origins import FrameOrigins, origin_comments

FILES = ("a.xtc", 'b "\n#! FIELDS x.pdb')
COMMENT = re.compile(r"rows? (\d+)(?:-(\d+))?: frames? (\d+)(?:-\d+)?(?: by (-?\d+))? of (.*)")


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 4)), min_size=1, max_size=30))
def test_the_comments_give_back_each_rows_file_and_frame(rows):
    traced = []
    for comment in origin_comments(FrameOrigins(FILES, *np.transpose(rows))):
        first, last, frame, step, name = COMMENT.fullmatch(comment).groups()
        assert int(first) == len(traced)
        count = int(last or first) - int(first) + 1
        traced += [(FILES.index(json.loads(name)), int(frame) + int(step or 1) * n) for n in range(count)]
    assert traced == rows


def test_evenly_spaced_frames_take_one_comment():
    origins = FrameOrigins(FILES, np.repeat([0, 1], [100, 1]), np.append(np.arange(0, 200, 2), 0))
    assert next(origin_comments(origins)) == 'rows 0-99: frames 0-198 by 2 of "a.xtc"'
