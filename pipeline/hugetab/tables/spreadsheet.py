"""CSV text that is safe to open in a spreadsheet."""

import pandas as pd

# Text that a spreadsheet would run as a formula. A plain number, such as the label -1, is harmless.
FORMULA = r"^(?![+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?\Z)(?=[\t\r\n]|\s*[=+\-@＝＋－＠])"


def _defuse(texts: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(texts, use_na_sentinel=False)
    safe = pd.Series(distinct, dtype=object).replace(FORMULA, "'", regex=True)
    return pd.Series(safe.to_numpy()[codes], index=texts.index)


def csv_text(frame: pd.DataFrame, *, header: bool = True) -> str:
    """Such text gets a leading apostrophe."""
    safe = frame.copy()
    for name, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            safe[name] = _defuse(column)
    safe.columns = list(_defuse(pd.Series(frame.columns, dtype=object)))
    return safe.to_csv(index=False, header=header, lineterminator="\r\n")
