"""Whatever is saved can be loaded, and a save never destroys what it should not."""

import collections
import datetime
import enum
import os
import threading
import uuid
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from helpers import fit, fit_matrix, frame, problem
from scipy import sparse

from probitvb import DataError, ProbitVBWarning, load
from probitvb.storage import archive

N = 48
DATA = frame(N)
HOURS = datetime.timedelta(hours=1)
ZONES = [
    "Europe/Rome",
    "-03:30",
    tz.gettz("America/New_York"),
    tz.tzutc(),
    tz.tzoffset("shift", -12600),
    datetime.timezone(5.5 * HOURS, "IST"),
    datetime.timezone(2 * HOURS, "CET"),  # the zone of that name is an hour behind it in winter
]
DAYS = pd.date_range("2020-01-01", periods=N, freq="7D", tz="UTC")
Colour = enum.Enum("Colour", {f"c{k}": f"{k}" for k in range(N)}, type=str)
LABELS = [
    *(DAYS.tz_convert(zone) for zone in ZONES),
    pd.date_range("1850-01-01", periods=N, tz="UTC").tz_convert("Europe/Amsterdam"),
    pd.Index(DAYS.tz_convert(ZONES[4]).to_pydatetime(), dtype=object),
    pd.Index(list(DAYS.tz_localize(None).as_unit("us").to_numpy()), dtype=object),
    pd.Index(DAYS.date),
    pd.period_range("2020Q1", periods=N, freq="Q-NOV"),
    pd.to_timedelta(np.arange(N) - 7.5, "min"),
    pd.interval_range(0.5, periods=N, freq=0.25),
    pd.IntervalIndex.from_arrays(DAYS.tz_convert(ZONES[2]), DAYS.tz_convert(ZONES[2]) + HOURS),
    pd.Index(np.arange(N, dtype=np.uint64) + np.uint64(2**63)),
    pd.Index(np.arange(N) / 8, dtype="float32"),
    pd.Index(range(N), dtype="Int64"),
    pd.Index([f"@é\n{k}" for k in range(N)]),
    pd.CategoricalIndex([f"c{k}" for k in range(N)], ordered=True),
    *(
        pd.Index([make(k) for k in range(N)], dtype=object, tupleize_cols=False)
        for make in (
            lambda k: Decimal(k) / 4,
            lambda k: Fraction(k, 7),
            lambda k: bytes([k + 200]),
            lambda k: uuid.UUID(int=k),
            lambda k: Colour(str(k)),
            lambda k: ("a", k),
        )
    ),
]


def reopened(res, folder, **options):
    res.save(folder / "fit.pvb")
    return load(folder / "fit.pvb", **options)


@pytest.mark.filterwarnings("ignore::probitvb.DataWarning")
@pytest.mark.parametrize("seed", range(len(LABELS)))
def test_any_labels_in_any_role(seed, tmp_path):
    """Each kind of label takes each role in some run, beside other kinds in the other roles."""
    index, level, cluster, outcome, second = (
        LABELS[(seed + shift) % len(LABELS)] for shift in (0, 5, 11, 17, 22)
    )
    rng = np.random.default_rng(seed)
    data = DATA.assign(
        g=pd.Categorical.from_codes(rng.permutation(N) % 3, level[:3]),
        c=cluster[np.arange(N) // 2],
        y=pd.Categorical.from_codes(DATA.y, outcome[:2]),
    ).set_axis(pd.MultiIndex.from_arrays([index, second]) if seed % 3 == 0 else index)
    data.iloc[rng.integers(N), 0] = np.nan
    res = fit("y ~ x + g", data, "ep", cluster="c", event=data.y.cat.categories[1])
    again = reopened(res, tmp_path)
    pd.testing.assert_frame_equal(again.summary_frame(), res.summary_frame())
    pd.testing.assert_series_equal(again.predict(data), res.predict(data))
    assert str(again.summary()) == str(res.summary())


@pytest.mark.parametrize("zone", ZONES, ids=str)
def test_row_labels_keep_their_clock_time(zone, tmp_path):
    index = DAYS.tz_convert(zone)
    restored = reopened(fit("y ~ x", DATA.set_axis(index)), tmp_path).predict().index
    assert list(map(str, restored)) == list(map(str, index))


def test_missing_row_labels_stay_missing(tmp_path):
    index = pd.Index([pd.NA, pd.NaT, None, *"abc" * 15], dtype=object)
    restored = reopened(fit("y ~ x", DATA.set_axis(index)), tmp_path).predict().index
    assert restored.isna().tolist() == index.isna().tolist()


@pytest.mark.parametrize(
    "text, clock",
    [
        ("tzfile('/usr/share/zoneinfo/Europe/Rome')", "01:00:00+01:00"),
        ("tzfile('Europe/Rome')", "01:00:00+01:00"),
        ("tzoffset(None, 19800)", "05:30:00+05:30"),
        ("pytz.FixedOffset(330)", "05:30:00+05:30"),
        ("UTC+05:30", "05:30:00+05:30"),
        ("tzutc()", "00:00:00+00:00"),
        ("IST", "00:00:00+00:00"),
        ("tzfile('/etc/localtime')", "00:00:00+00:00"),
    ],
)
def test_a_zone_as_format_2_wrote_it(text, clock, tmp_path):
    """It wrote str(index.tz). Where that says too little, the same moments are shown in UTC."""
    fit("y ~ x", DATA.set_axis(DAYS)).save(path := tmp_path / "fit.pvb")
    content = archive.read(path)[1]
    content["table"]["index"]["zone"] = text
    archive.write(path, content)
    assert str(load(path).predict().index[0]) == f"2020-01-01 {clock}"


def test_the_names_of_a_sparse_matrix(tmp_path):
    y, x = problem(N, 3)
    res = fit_matrix(y, sparse.csr_matrix(x), names=["one", "dose", "age"])
    pd.testing.assert_series_equal(reopened(res, tmp_path).params, res.params)


def test_a_named_tuple_is_asked_for_again(tmp_path):
    context = {"limits": collections.namedtuple("Limits", "low high")(1, 2)}
    res = fit("y ~ I(x > limits.high)", DATA, context=context)
    with pytest.warns(ProbitVBWarning, match="'limits'"):
        assert reopened(res, tmp_path, context=context).params.equals(res.params)


@pytest.mark.filterwarnings("ignore::probitvb.DataWarning")
def test_a_fit_that_would_not_load_leaves_the_good_file(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "fit.pvb"
    path.write_text("good")
    res = fit("y ~ jitter(x)", DATA, context={"jitter": lambda x: x + rng.random(len(x))})
    with pytest.raises(DataError, match="would not load.*random function"):
        res.save(path)
    assert path.read_text() == "good"


def test_a_read_only_file_stays(tmp_path):
    (path := tmp_path / "fit.pvb").write_text("good")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="fit.pvb.*read-only"):
        fit("y ~ x", DATA).save(path)
    assert path.read_text() == "good"


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="the system has no named pipes")
def test_a_pipe_is_written_to_and_stays_a_pipe(tmp_path):
    res, pipe, copy = fit("y ~ x", DATA), tmp_path / "pipe", tmp_path / "copy.pvb"
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: copy.write_bytes(pipe.read_bytes()), daemon=True)
    reader.start()
    res.save(pipe)
    reader.join(10)
    assert pipe.is_fifo() and load(copy).params.equals(res.params)


def test_any_flipped_bit_in_the_header_of_a_long_array(tmp_path):
    """The array is too long for one read, so its header is met before its checksum."""
    archive.write(path := tmp_path / "fit.pvb", {"values": np.arange(2000.0)})
    whole = path.read_bytes()
    start = whole.index(b"\x93NUMPY")
    for bit in range(8 * 80):
        damaged = bytearray(whole)
        damaged[start + bit // 8] ^= 1 << bit % 8
        path.write_bytes(damaged)
        with pytest.raises(DataError, match="damaged"):
            archive.read(path)
