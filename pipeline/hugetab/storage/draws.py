"""Posterior draws as NetCDF, laid out as ArviZ expects."""

import io
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hugetab import files
from hugetab.kernels import Array
from hugetab.version import FORMAT

NAME = "draws.nc"
DIMENSIONS = {"coefficients": "term", "probabilities": "cell"}


def save(samples: Mapping[str, Array], frames: Mapping[str, pd.DataFrame], folder: str) -> None:
    import h5netcdf
    import h5py

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs["format"] = FORMAT
        group = file.create_group("posterior")
        for dimension, size in zip(("chain", "draw"), samples["coefficients"].shape, strict=False):
            group.dimensions[dimension] = size
            group.create_variable(dimension, (dimension,), data=np.arange(size))
        for name, draws in samples.items():
            dimension, terms = DIMENSIONS[name], frames[name]["term"].to_numpy(object)
            group.dimensions[dimension] = len(terms)
            group.create_variable(dimension, (dimension,), h5py.string_dtype())[:] = terms
            group.create_variable(name, ("chain", "draw", dimension), data=draws)
    files.write(files.join(folder, NAME), buffer.getvalue())


def load(folder: str) -> dict[str, Array]:
    import h5netcdf

    with h5netcdf.File(io.BytesIO(files.read(files.join(folder, NAME))), "r") as file:
        return {name: file["posterior"][name][...] for name in DIMENSIONS if name in file["posterior"].variables}
