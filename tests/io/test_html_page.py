import numpy as np
import pytest

from ctapipe_3dmodel.io.html_page import format_with_error, html_document


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456, 0.0123, "1.235 ± 0.012"),
        (-12.345, 1.26, "-12.3 ± 1.3"),
        (12345.0, 678.0, "12340 ± 680"),
        (1.23456, 0.0, "1.23"),
        (1.23456, np.nan, "1.23"),
        (np.nan, 1.0, "–"),
    ],
)
def test_a_value_is_rounded_to_two_digits_of_its_error(value, error, text):
    assert format_with_error(value, error) == text


def test_the_title_is_escaped_and_any_file_name_can_be_written():
    page = html_document("a < b", ["<p>run_\udce9.h5</p>"])
    assert "<title>a &lt; b</title>" in page
    assert b"<p>run_?.h5</p>" in page.encode("utf-8")
