import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from miectorch.catalog import writing

ROWS = np.arange(7)
ODD = {"none": ROWS, "unsigned": ROWS.astype(np.uint64) + 2**63, "masked": MaskedColumn(ROWS, mask=ROWS > 4)}


@pytest.mark.parametrize("odd", ODD)
def test_fits_in_pieces_has_the_bytes_that_astropy_writes_whole(odd, tmp_path, monkeypatch):
    table = Table(
        {"id": [b"a" * (1 + n) for n in ROWS], "member": ROWS > 2, "p": np.c_[ROWS, -ROWS] / 3, odd: ODD[odd]}
    )
    table["av"], table["population"] = np.where(ROWS, ROWS / 7, np.nan).astype(np.float32), ROWS.astype(np.int16)
    table.write(tmp_path / "whole.fits")
    monkeypatch.setattr(writing, "_PIECE_ROWS", 3)
    writing.write_chunks([table], tmp_path / "pieces.fits")
    assert fits.FITSDiff(str(tmp_path / "whole.fits"), str(tmp_path / "pieces.fits")).identical
    assert (tmp_path / "whole.fits").read_bytes()[-2880:] == (tmp_path / "pieces.fits").read_bytes()[-2880:]
