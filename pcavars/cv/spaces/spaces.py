"""The three spaces as one type, for code that tells them apart by exclusion."""

from typing import TypeAlias

from pcavars.cv.spaces.arguments import Arguments
from pcavars.cv.spaces.coordinates import Coordinates
from pcavars.cv.spaces.internal import Internal

Space: TypeAlias = Coordinates | Internal | Arguments
