"""The names that `reweighting`, `surfaces` and `exploring` import from here."""

from pcavars.energy.records.columns import finite_column
from pcavars.energy.records.joining import matching_rows
from pcavars.energy.records.request import ReweightingRequest

__all__ = ["ReweightingRequest", "finite_column", "matching_rows"]
