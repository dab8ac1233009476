"""Plain matrices: .npy, SciPy's sparse .npz, or text with one row a line."""

import re
from typing import Any

import numpy as np

from pcavars.io.formats.text import existing, format_suffix, is_number, parse_numbers, read_text
from pcavars.support.aliases import Floats, PathLike
from pcavars.support.errors import PcavarsError, error_at, third_party


def read_matrix(path: PathLike) -> Any:
    """Read an array from a .npy file or from text with one row a line, or a sparse matrix from SciPy's .npz."""
    suffix = format_suffix(existing(path))
    if suffix not in (".npy", ".npz"):
        return _read_text_matrix(path)
    with third_party(f"cannot read {path} as an array"):
        if suffix == ".npz":
            from scipy.sparse import load_npz

            return load_npz(path)
        # Mapped first, so that a damaged header cannot ask for more memory than the file has.
        return real_numbers(np.load(path, mmap_mode="r", allow_pickle=False), path)


def real_numbers(values: Any, name: object) -> Floats:
    """Return a copy of an array as floats. Raise if it is complex in earnest; messages call it `name`.

    `numpy.linalg.eig`, and with it MDAnalysis, gives complex numbers for eigenvalues that are zero but for rounding.
    Their vectors mean nothing, so an array passes if its first row or its first column is real.
    """
    array = np.asarray(values)
    if np.iscomplexobj(array):
        imaginary = np.atleast_1d(array.imag)
        if not imaginary[:1].any() or not imaginary[..., :1].any():
            return np.array(array.real, dtype=float)
        raise PcavarsError(
            f"{name}: expected real numbers, found complex ones. Save their real parts, if you mean those"
        )
    return np.array(array, dtype=float)


def _read_text_matrix(path: PathLike) -> Floats:
    """Read a matrix from text with one row a line. Comments, blank lines and titles above the numbers are skipped."""
    rows: list[Floats] = []
    for number, line in enumerate(read_text(path).lines, 1):
        words = _split_row(line)
        if not any(words):
            continue
        is_title = not rows and not is_number(words[0].replace(",", "."))
        if is_title:
            continue
        rows.append(parse_numbers(words, path, number))
        if len(rows[-1]) != len(rows[0]):
            raise error_at(path, number, f"expected {len(rows[0])} numbers as in the first row, found {len(rows[-1])}")
    if not rows:
        raise PcavarsError(f"{path}: expected rows of numbers, found none")
    return np.array(rows)


def _split_row(line: str) -> list[str]:
    """Split a line at semicolons and blanks, or else at commas. Quotation marks and a comment after # or @ are cut."""
    text = re.split("[#@]", line, maxsplit=1)[0].strip()
    # A comma parts numbers only where nothing else does; in "1,5 2,5" it is a decimal comma, and an error.
    has_other_separator = re.search(r";|[^,\s]\s+[^,\s]", text)
    separator = r"[;\s]+" if has_other_separator else r"\s*,\s*"
    return [word.strip('"') for word in re.split(separator, text.strip(",;"))]
