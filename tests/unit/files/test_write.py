import numpy as np
import pytest

from wattherd.files.write import safe_cell, write_csv


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (72.91000000000001, "72.91"),
        (1234.1 - 1233, "1.1"),
        (0.1 + 0.2 - 0.3, "0.0"),
        (-0.0, "0.0"),
        (np.float64(-0.30000000000000004), "-0.3"),
        (123456789.125, "123456789.125"),
        (0.000123, "0.000123"),
    ],
)
def test_a_number_is_written_without_the_noise_of_arithmetic(value, text):
    assert safe_cell(value) == text


def test_only_a_file_that_needs_it_has_the_mark_that_excel_looks_for(tmp_path):
    write_csv(tmp_path / "plain.csv", ["name"], [["Bo"]])
    write_csv(tmp_path / "accents.csv", ["name"], [["Åse"]])
    assert (tmp_path / "plain.csv").read_bytes() == b"name\nBo\n"
    assert (tmp_path / "accents.csv").read_bytes() == "\ufeffname\nÅse\n".encode()
