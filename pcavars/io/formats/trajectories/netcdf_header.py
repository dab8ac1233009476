"""The header of a classic NetCDF file: lists of dimensions, attributes and variables, all padded to four bytes."""

import math
import struct
from typing import Any, NamedTuple

import numpy as np

# The forms of counts and of offsets, as `struct` names them, by the file's first bytes.
NETCDF_LAYOUTS = {b"CDF\x01": (">i", ">i"), b"CDF\x02": (">i", ">q"), b"CDF\x05": (">q", ">q")}
STREAMING = -1  # in place of the count of records, from a writer that cannot go back
MOST_HEADER_BYTES = 1 << 20
_DTYPES = {1: "i1", 2: "S1", 3: ">i2", 4: ">i4", 5: ">f4", 6: ">f8"}
_DTYPES |= {7: "u1", 8: ">u2", 9: ">u4", 10: ">i8", 11: ">u8"}  # of CDF-5


class NetcdfVariable(NamedTuple):
    """One array of a NetCDF file.

    Attributes:
        shape: its dimensions. The first is 0 if it has a value in each record.
        attributes: its attributes by name, such as "units".
        dtype: NumPy's name for the type of its numbers.
        begin: the byte of the file at which its first value lies.
    """

    shape: tuple[int, ...]
    attributes: dict[str, Any]
    dtype: str
    begin: int

    @property
    def record_bytes(self) -> int:
        """The bytes that it takes in each record, without padding; zero if it is stored only once."""
        if self.shape[:1] != (0,):
            return 0
        return math.prod(self.shape[1:]) * np.dtype(self.dtype).itemsize

    @property
    def scale(self) -> float:
        """The factor by which its stored numbers must be multiplied."""
        return float(self.attributes.get("scale_factor", 1.0))


class NetcdfHeaderParser:
    """A cursor that moves through the first bytes `data` of a NetCDF file, at most MOST_HEADER_BYTES of them."""

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.position = 0
        self.count_form = ">i"
        self.offset_form = ">i"

    def parse(self) -> tuple[int, dict[str, Any], dict[str, NetcdfVariable]]:
        """Read the whole header. Return the number of records, the file's attributes, and its variables by name.

        A file that ends too early raises an EOFError, and other faults a ValueError, KeyError or IndexError.
        """
        self.count_form, self.offset_form = NETCDF_LAYOUTS[self._read_bytes(4)]
        n_records = self._read_count()
        if n_records < STREAMING:
            raise ValueError
        dimensions = self._read_dimensions()
        attributes = self._read_attributes()
        variables = {}
        for _ in range(self._read_list_length()):
            name = self._read_name()
            variables[name] = self._read_variable(dimensions)
        return n_records, attributes, variables

    def _read_dimensions(self) -> list[int]:
        """Read the list of dimensions, and return their sizes."""
        sizes = []
        for _ in range(self._read_list_length()):
            self._read_name()
            sizes.append(self._read_count())
        return sizes

    def _read_attributes(self) -> dict[str, Any]:
        """Read a list of attributes, and return each by name: its text, or the first of its numbers."""
        attributes: dict[str, Any] = {}
        for _ in range(self._read_list_length()):
            name = self._read_name()
            dtype = np.dtype(self._read_dtype())
            content = self._read_bytes(self._read_count() * dtype.itemsize)
            if dtype.kind == "S" or not content:
                attributes[name] = content.decode("latin-1").strip("\0 ")
            else:
                attributes[name] = np.frombuffer(content, dtype)[0]
        return attributes

    def _read_variable(self, dimensions: list[int]) -> NetcdfVariable:
        """Read the description that follows a variable's name. `dimensions` are the sizes to which it refers."""
        n_axes = self._read_count()
        shape = tuple(dimensions[self._read_count()] for _ in range(n_axes))
        attributes = self._read_attributes()
        dtype = self._read_dtype()
        self._read_count()  # its size, which follows from its shape
        begin = self._read_integer(self.offset_form)
        if min((*shape, begin)) < 0:
            raise ValueError
        return NetcdfVariable(shape, attributes, dtype, begin)

    def _read_list_length(self) -> int:
        """Read the tag and the count that open a list, and return the count."""
        self._read_integer(">i")
        return self._read_count()

    def _read_name(self) -> str:
        """Read a text that follows its length."""
        return self._read_bytes(self._read_count()).decode("latin-1")

    def _read_dtype(self) -> str:
        """Read the code of a type, and return NumPy's name for it."""
        return _DTYPES[self._read_integer(">i")]

    def _read_count(self) -> int:
        """Read a count, whose width depends on the file's layout."""
        return self._read_integer(self.count_form)

    def _read_integer(self, form: str) -> int:
        """Read one integer of this `form`, as `struct` names it."""
        return struct.unpack(form, self._read_bytes(struct.calcsize(form)))[0]

    def _read_bytes(self, count: int) -> bytes:
        """Read so many bytes, and skip their padding to a multiple of four."""
        if count < 0:
            raise ValueError
        start = self.position
        if start + count > len(self.data):
            if len(self.data) == MOST_HEADER_BYTES:  # the file goes on, but the header is too long for us
                raise ValueError
            raise EOFError
        self.position += padded_to_words(count)
        return self.data[start : start + count]


def padded_to_words(n_bytes: int) -> int:
    """Round a size up to a multiple of four bytes."""
    return n_bytes + -n_bytes % 4
