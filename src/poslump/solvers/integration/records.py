"""The plain records that pass between Python and the compiled steps."""

from typing import NamedTuple

from poslump.model.frozen import Array


class Rows(NamedTuple):
    """The controlled matrix in CSR form, unsigned so that no index is tested for wrapping.

    The rows are stored by length, which lets the processor predict where each one ends.
    """

    indptr: Array
    indices: Array
    bounds: Array  # Lower, then upper.
    row_at: Array  # The row that is stored at each place.
    is_free: Array  # Whether the row at each place has any width.


class Entries(NamedTuple):
    """A sparse matrix as triplets."""

    rows: Array
    columns: Array
    values: Array


class Plan(NamedTuple):
    """What to integrate, and how closely."""

    backward: bool
    stops: Array
    step_of_piece: Array  # The step of the control grid that each piece lies in.
    theta: Array
    forcing: Entries
    coefficients: Array  # (piece, power, column of G), in the piece's own time from 0 to 1.
    observed: Entries
    tolerance: float
    longest: float  # The longest step, as a share of its piece.
    quickest: float  # The time scale of the fastest decay.
    typical: Array  # The size of each entry of v, where that is known.


class Progress(NamedTuple):
    """The position and the records, so that a paused run can go on."""

    v: Array
    clock: Array  # Time into the piece, and the next step length.
    counts: Array  # Piece, steps recorded, switches recorded.
    knots: Array
    polynomials: Array  # (step, power, observed row)
    switches: Array
    peaks: Array
    per_step: (
        Array  # For each step of the grid: the integral of v, then v at its end or that of |v|.
    )


class Factors(NamedTuple):
    """The matrix as it now stands, and the LU factors of I - step A."""

    entries: Array
    fractions: Array
    lu: Array
    step: Array  # One number; 0 when the factors are out of date.
    work: Array
