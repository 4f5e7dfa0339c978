"""The calibration file of mthree."""

import json
from pathlib import Path

from ..exceptions import FileFormatError
from ..limits import MAX_COUNTS_FILE_BYTES
from ..model import ReadoutModel
from .archive import FilePath
from .text_files import decode, read_bytes


def read_mthree_calibration(path: FilePath) -> ReadoutModel:
    """The detector in a file from mthree's ``cals_to_file``. mthree need not be installed.

    The file holds one assignment matrix for each calibrated qubit, and no shots. So the model has
    no crosstalk and no coherent errors, and error bars take it as exact.

    Raises:
        FileFormatError: The file is of another kind, or its matrices are no probabilities.
    """
    try:
        document = json.loads(decode(read_bytes(Path(path), MAX_COUNTS_FILE_BYTES)))
        # Early versions of mthree saved the list alone.
        cals = document.get("cals") if isinstance(document, dict) else document
        if not isinstance(cals, list) or not all(isinstance(cal, list | None) for cal in cals):
            raise ValueError("it has no list of 'cals'. Check the path.")
        matrices = {qubit: matrix for qubit, matrix in enumerate(cals) if matrix is not None}
        if not matrices or any(len(matrix) != 2 for matrix in matrices.values()):
            raise ValueError("it needs a 2 × 2 matrix for each calibrated qubit. Save it again.")
        return ReadoutModel.from_assignment_matrices(matrices.values(), list(matrices))
    except (OverflowError, RecursionError, TypeError, ValueError) as error:
        raise FileFormatError(f"Cannot read {path} as a calibration of mthree: {error}") from None
