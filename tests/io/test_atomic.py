import gzip

import pytest
from astropy.io import fits

from ctapipe_3dmodel.io.atomic import atomic_output, write_fits, write_text


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    path = tmp_path / "new_folder" / "report.txt"
    write_text(path, "68 % within 0.1°")

    def fail_half_way():
        with atomic_output(path) as temporary_path:
            temporary_path.write_text("half of it")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_half_way()
    assert list(path.parent.iterdir()) == [path]
    assert path.read_text("utf-8") == "68 % within 0.1°"


def test_a_fits_file_is_compressed_if_its_name_says_so(tmp_path):
    hdus = fits.HDUList([fits.PrimaryHDU()])
    write_fits(tmp_path / "irf.fits", hdus)
    write_fits(tmp_path / "irf.fits.gz", hdus)
    uncompressed = (tmp_path / "irf.fits").read_bytes()
    assert uncompressed.startswith(b"SIMPLE")
    assert gzip.decompress((tmp_path / "irf.fits.gz").read_bytes()) == uncompressed


def test_the_longest_name_of_wide_characters_can_be_written(tmp_path):
    path = tmp_path / ("\N{TELESCOPE}" * 63 + ".h5")
    assert len(path.name.encode()) == 255
    write_text(path, "content")
    assert path.read_text() == "content"
