"""One short record, and how to write it in each binary format."""

import h5py
import numpy as np
import openpyxl
import pandas as pd
from scipy.io import savemat

VALUES = np.random.default_rng(0).integers(-999, 999, (12, 3)) / 8
COLUMNS = dict(zip(("out", "in", "temp"), VALUES.T, strict=True))
NAMES = {"y": "out", "u": "in", "p": "temp"}
SIGNALS = np.array([(v, f"<{name}>") for name, v in COLUMNS.items()], [("values", object), ("label", object)])


def write_mat_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, column in COLUMNS.items():
            file[f"log/{name}"] = column[None]


def write_xlsx(path, sheets=("run",)):
    book = openpyxl.Workbook()
    book.active.append(["notes on the rig"])
    for sheet in map(book.create_sheet, sheets):
        for row in (["Run 4"], [], ["Out", "In", "Temp"], ["m", "V", "K"], *VALUES.tolist()):
            sheet.append(row)
    book.save(path)


WRITERS = {
    "rows.mat": lambda path: savemat(path, COLUMNS | {"note": "text", "dt": 0.1}),
    "columns.mat": lambda path: savemat(path, COLUMNS, oned_as="column", do_compression=True),
    "version4.mat": lambda path: savemat(path, COLUMNS, format="4"),
    "struct.mat": lambda path: savemat(path, {"log": {"out": VALUES[:, 0], "rig": COLUMNS | {"out": "text"}}}),
    "simulink.mat": lambda path: savemat(path, {"run": {"time": 0.25 * np.arange(12), "signals": SIGNALS}}),
    "version73.mat": write_mat_73,
    "record.npz": lambda path: np.savez_compressed(path, **COLUMNS),
    "record.npy": lambda path: np.save(path, np.rec.fromarrays(VALUES.T, names=list(COLUMNS))),
    "record.xlsx": write_xlsx,
    "record.parquet": lambda path: pd.DataFrame(COLUMNS | {"note": ["a"] * 12}).to_parquet(path),
}


def values(data):
    return np.hstack([data.y, data.u, data.p])
