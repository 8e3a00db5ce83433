"""A new report removes the tables of an earlier one, and nothing else."""

import pytest

from ctapipe_3dmodel.performance.report_folder import write_report_folder

#: roc.ecsv as version 0.2.0 writes it, cut to one row.
RELEASED_ROC = """\
# %ECSV 1.0
# ---
# datatype:
# - {name: gamma_efficiency, datatype: float64}
# - {name: ShowerModel3DGammaness, datatype: float64}
# - {name: ShowerModel3DGammaness_error, datatype: float64}
# meta: !!omap
# - {description: 'The 380 gamma rays and 150 protons that every classifier has, weighted to E^-2.4
#     and E^-2.7.'}
# schema: astropy-2.0
gamma_efficiency ShowerModel3DGammaness ShowerModel3DGammaness_error
0.02 0.0 0.0
"""
USERS_FILES = {
    "text": b"mine",
    "empty": b"",
    "binary": bytes(range(256)),
    "broken header": b"# %ECSV 1.0\n# ---\n# a: [\n",
    "other columns": RELEASED_ROC.replace("gamma_efficiency", "cut").encode(),
    "no errors": RELEASED_ROC.replace("_error", "_tuned").encode(),
    "other metadata": RELEASED_ROC.replace("description", "author").encode(),
}


def file_names(folder):
    return {path.name for path in folder.iterdir()}


def test_a_table_of_the_released_version_is_removed(tmp_path):
    (tmp_path / "roc.ecsv").write_text(RELEASED_ROC)
    write_report_folder(tmp_path, "page", tables={})
    assert file_names(tmp_path) == {"index.html"}


@pytest.mark.parametrize("kind", USERS_FILES)
def test_a_users_file_with_the_name_of_a_table_is_kept(tmp_path, kind):
    (tmp_path / "roc.ecsv").write_bytes(USERS_FILES[kind])
    write_report_folder(tmp_path, "page", tables={})
    assert (tmp_path / "roc.ecsv").read_bytes() == USERS_FILES[kind]


def test_a_users_copies_links_and_folders_are_kept(tmp_path):
    (tmp_path / "roc_before.ecsv").write_text(RELEASED_ROC)
    (tmp_path / "roc.ecsv").symlink_to("roc_before.ecsv")
    (tmp_path / "widths.ecsv").mkdir()
    write_report_folder(tmp_path, "page", tables={})
    assert file_names(tmp_path) == {"index.html", "roc_before.ecsv", "roc.ecsv", "widths.ecsv"}
