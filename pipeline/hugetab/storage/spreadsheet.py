"""CSV files that are safe to open in a spreadsheet."""

import pandas as pd

from hugetab import files
from hugetab.tables.spreadsheet import csv_text


def write_csv(path: str, frame: pd.DataFrame) -> None:
    """The Parquet copy of each table keeps its text exact."""
    files.write(path, csv_text(frame))
