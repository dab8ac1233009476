"""The spaces that a model lives in. Each turns frames into D features, and takes gradients back to the atoms."""

from typing import TypeAlias

from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal

Space: TypeAlias = Coordinates | Internal | Arguments
SPACES: dict[str, type[Space]] = {space.name: space for space in (Coordinates, Internal, Arguments)}
