"""A file is believed only as far as it can be checked."""

import datetime
import io
import json
import sys
import zipfile
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import fit, fit_matrix, frame, problem, same_fit
from scipy import sparse

from probitvb import DataError, FormulaError, ProbitVBWarning, load
from probitvb.storage import archive

DATA = frame()


def rewritten(res, folder, change, compression=zipfile.ZIP_STORED):
    """The path of the saved fit, after `change(content, members)` has edited it."""
    res.save(path := folder / "fit.pvb")
    with zipfile.ZipFile(path) as bundle:
        members = {name: bundle.read(name) for name in bundle.namelist()}
    header = json.loads(members["header.json"])
    change(header["content"], members)
    with zipfile.ZipFile(path, "w", compression) as bundle:
        for name, content in {**members, "header.json": json.dumps(header)}.items():
            bundle.writestr(name, content)
    return path


def npy(shape, content=b"", dtype="<f8"):
    file = io.BytesIO()
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue() + content


def test_a_member_that_the_header_does_not_name_is_not_read(tmp_path):
    res = fit("y ~ x", DATA)
    path = rewritten(res, tmp_path, lambda _, members: members.update({"9999.npy": b"no array"}))
    same_fit(load(path), res)


def with_values(content):
    return lambda saved, members: members.update({saved["table"]["values"]["@array"]: content})


@pytest.mark.parametrize(
    "change",
    [
        with_values(npy((10**7, 10**7), bytes(8))),
        with_values(npy((2, 119), bytes(8 * 240))),
        with_values(npy((0, 10**14))),
        with_values(npy((10**14,), dtype="|S0")),
        with_values(npy((2, 120), np.r_[DATA.y, np.full(120, 1e14)].tobytes())),
        lambda saved, _: saved["table"]["index"].update(range=[0, 10**14, 1]),
        lambda saved, _: saved["table"]["index"].update(range=[0, 10**30, 1]),
        lambda saved, _: saved.update(kept={"@array": "absent.npy"}),
    ],
)
def test_a_false_size(change, tmp_path):
    with pytest.raises(DataError, match="damaged"):
        load(rewritten(fit("y ~ g", DATA), tmp_path, change))


def false_shape(saved, _):
    saved["matrix"]["shape"] = [40, 10**14]


def false_positions(saved, members):
    name = saved["matrix"]["sparse"]["@tuple"][1]["@array"]
    members[name] = npy((120,), np.full(120, 7, "<i4").tobytes(), "<i4")


@pytest.mark.parametrize("change", [false_shape, false_positions])
def test_a_false_sparse_matrix(change, tmp_path):
    y, x = problem(40, 3)
    with pytest.raises(DataError, match="damaged"):
        load(rewritten(fit_matrix(y, sparse.csr_matrix(x)), tmp_path, change))


def test_a_compressed_file_opens_if_it_fits(tmp_path, monkeypatch):
    res = fit("y ~ x", DATA)
    path = rewritten(res, tmp_path, lambda *_: None, zipfile.ZIP_DEFLATED)
    same_fit(load(path), res)
    monkeypatch.setenv("PROBITVB_MEMORY_LIMIT", "5kB")
    with pytest.raises(DataError, match="Unpacking the file needs"):
        load(path)


@pytest.mark.parametrize("name", ["unused", "x", "maths"])
def test_a_module_is_imported_only_if_the_formula_needs_it_from_the_file(
    name, tmp_path, monkeypatch
):
    (tmp_path / "bystander.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    res = fit("y ~ maths.sin(x)", DATA, context={"maths": np})
    named = {name: {"@module": "bystander"}}
    path = rewritten(res, tmp_path, lambda saved, _: saved["context"].update(named))
    same_fit(load(path, context={"maths": np}), res)
    assert "bystander" not in sys.modules


def test_a_module_that_is_not_installed(tmp_path):
    res = fit("y ~ maths.sin(x)", DATA, context={"maths": np})
    named = {"maths": {"@module": "no_such_module"}}
    path = rewritten(res, tmp_path, lambda saved, _: saved["context"].update(named))
    with pytest.raises(FormulaError, match="'no_such_module'.*context="):
        load(path)
    same_fit(load(path, context={"maths": SimpleNamespace(sin=np.sin)}), res)


def test_a_function_that_differs_in_one_row_of_many(tmp_path):
    data = frame(3000)
    first, second = data.x[1], data.x[2]

    def swapped(x):
        return x.replace({first: second, second: first})

    with pytest.warns(ProbitVBWarning, match="context="):
        fit("y ~ f(x)", data, context={"f": lambda x: x}).save(tmp_path / "fit.pvb")
    assert load(tmp_path / "fit.pvb", context={"f": lambda x: x}).nobs == 3000
    with pytest.raises(DataError, match="'f'.*same"):
        load(tmp_path / "fit.pvb", context={"f": swapped})


def test_labels_keep_their_type(tmp_path):
    moment = pd.Timestamp("2020-03-29 01:02:03.000000004")
    labels = [
        *[moment, moment.tz_localize("Europe/Rome"), moment - pd.Timestamp("2021"), 2**70, b"\xff"],
        *[pd.Period("2020Q3"), pd.Interval(0.5, 2.0, "left"), pd.Interval(moment, moment)],
        *[moment.date(), moment.time(), datetime.datetime(2020, 1, 2), datetime.timedelta(-1, 5)],
        *[Decimal("1.10"), ("a", moment)],
    ]
    archive.write(tmp_path / "labels", {"labels": labels})
    assert repr(archive.read(tmp_path / "labels")[1]["labels"]) == repr(labels)
