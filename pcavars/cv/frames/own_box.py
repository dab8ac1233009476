"""Frames of another system than the model's, which are made whole by a walk of their own, in their own box."""

from dataclasses import dataclass

from pcavars.cv.frames.tears import TearWatch
from pcavars.cv.spaces.base import Space
from pcavars.cv.spaces.internal import Internal
from pcavars.io.snapshots import Snapshots
from pcavars.support.aliases import Floats, Ints


@dataclass(frozen=True, eq=False)
class OwnBoxWatch:
    """Hands on frames that need neither the model's walk nor its helper atoms. `features_of` gives their features.

    Attributes:
        watch: The watch of the model's space as it lies in this system.
        has_box: False for frames whose cell is a crystal's, which has wrapped nothing.
    """

    watch: TearWatch
    has_box: bool = True

    def doubts_box(self, frames: Snapshots, n_atoms: int) -> str:
        """Return a warning if the box of frames with `n_atoms` in all may be a placeholder, and else ""."""
        return self.watch.doubts_box(frames, n_atoms) if self.has_box else ""

    def inspect(self, frames: Snapshots, numbers: Ints) -> tuple[Snapshots, str]:
        """Return the frames with these `numbers`, whole or with their features as arguments; and a warning or ""."""
        if not self.has_box:
            frames = frames._replace(boxes=None)
        frames, warning = self.watch.inspect(frames, numbers)
        if isinstance(self.watch.space, Internal):
            frames = frames._replace(arguments=self.watch.space.features(frames))
        return frames, warning


def features_of(space: Space, frames: Snapshots) -> Floats:
    """Compute the features (T, D) of frames, unless an `OwnBoxWatch` has done that in their own system."""
    if isinstance(space, Internal) and frames.arguments.size:
        return frames.arguments
    return space.features(frames)
