import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeswass as bw

VERSION_1 = Path(__file__).parents[1] / "data" / "checkpoint_v1.jsonl"
X = pd.DataFrame(
    {
        "x": [0, 1, 2, 3, 4, 5],
        "mu": [bw.Distribution.from_histogram([0, 1, 2], [k, 8 - k]) for k in range(1, 7)],
    },
    index=list("fedcba"),
)
same = partial(pd.testing.assert_frame_equal, check_exact=True)


def noisy(x, mu, rng):
    return x + mu.rvs(random_state=rng)


class Counting:
    """`noisy`, which notes its calls and does something else at some values of x."""

    def __init__(self, instead=None):
        self.calls, self.instead = [], instead or {}

    def __call__(self, x, mu, rng):
        self.calls.append(x)
        return self.instead[x]() if x in self.instead else noisy(x, mu, rng)


def interrupt():
    raise KeyboardInterrupt


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture(scope="module")
def expected():
    return bw.run_design(noisy, X, 3, seed=7)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.jsonl"


def test_mean_and_standard_error_come_from_the_documented_streams(expected):
    stream = lambda *key: np.random.default_rng(np.random.SeedSequence(7, spawn_key=key))  # noqa: E731
    values = [[noisy(*X.iloc[i], stream(i, r)) for r in range(3)] for i in range(len(X))]
    assert list(expected) == ["y", "se"] and expected.index.equals(X.index)
    np.testing.assert_allclose(expected.y, np.mean(values, axis=1), rtol=1e-14)
    np.testing.assert_allclose(expected.se, stats.sem(values, axis=1), rtol=1e-12)


def test_one_replicate_has_no_standard_error(path):
    result = bw.run_design(noisy, X, checkpoint=path)
    assert result.y.notna().all() and result.se.isna().all()
    same(bw.run_design(noisy, X, checkpoint=path), result)


@pytest.mark.parametrize("kind", [int, np.uint8, np.random.default_rng, np.random.SeedSequence])
def test_seeds_reproduce(kind):
    first, again, other = (bw.run_design(noisy, X, 2, seed=kind(seed)) for seed in (0, 0, 1))
    same(first, again)
    assert (first.y != other.y).all()


def test_an_unseeded_campaign_reports_its_seed():
    result = bw.run_design(noisy, X)
    assert (bw.run_design(noisy, X).y != result.y).all()
    same(bw.run_design(noisy, X, seed=result.attrs["seed"]), result)


def test_cells_arrive_as_they_are_in_the_table():
    table = pd.DataFrame({"n": [3], "a b": [0.5], "law": [stats.uniform(0, 4)]})
    simulator = lambda n, law, rng, **rest: len(range(n)) + rest["a b"] + law.pdf(1)  # noqa: E731
    assert bw.run_design(simulator, table).y[0] == 3.75
    assert bw.run_design(simulator, table[:0]).shape == (0, 2)


@pytest.mark.parametrize("workers", [1, 4])
def test_threads_give_the_same_numbers(expected, workers):
    with ThreadPoolExecutor(workers) as pool:
        same(bw.run_design(noisy, X, 3, seed=7, executor=pool), expected)


def crashes(x, mu, rng):
    return os._exit(1) if x == 4 else noisy(x, mu, rng)


def test_a_process_pool_gives_the_same_numbers_and_its_crash_loses_nothing(expected, path):
    run = partial(bw.run_design, X=X, replicates=3, seed=7, checkpoint=path)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        same(bw.run_design(noisy, X, 3, seed=7, executor=pool), expected)
        for _ in range(2):  # The second time, the pool is broken from the start.
            with pytest.warns(UserWarning, match="row 'b', 'a'.*BrokenProcessPool"):
                same(run(crashes, executor=pool)[:4], expected[:4])
    same(run(noisy), expected)


@pytest.mark.parametrize("executor", [False, True])
def test_failed_runs_are_named_cost_no_other_and_are_retried(expected, path, executor):
    simulator = Counting({1: lambda: 1 / 0, 4: lambda: np.nan})
    with ThreadPoolExecutor(2) as pool, pytest.warns(UserWarning, match="row 'e', 'b'") as caught:
        result = bw.run_design(
            simulator, X, 3, seed=7, checkpoint=path, executor=pool if executor else None
        )
    assert len(caught) == 1 and caught[0].filename == __file__
    same(result.dropna(how="all"), expected.drop(["e", "b"]))
    raised, nan = result.attrs["failures"]
    assert (raised["row"], nan["row"]) == ("e", "b") and "1 / 0" in raised["traceback"]
    assert "ZeroDivisionError" in raised["error"] and "returned nan" in nan["error"]

    mended = Counting()
    same(bw.run_design(mended, X, 3, seed=7, checkpoint=path), expected)
    assert mended.calls == [1, 1, 1, 4, 4, 4]


@pytest.mark.parametrize("value", [None, "1.5", [1, 2], 1j, np.inf, np.ma.masked, {"y": 1}])
def test_a_result_that_is_not_one_finite_number_fails_its_run(value):
    with pytest.warns(UserWarning, match="1 of 6 runs failed.*row 'd'.*returned"):
        result = bw.run_design(Counting({2: lambda: value}), X)
    assert list(result.index[result.y.isna()]) == ["d"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"simulator": 3}, "must be a function"),
        ({"simulator": lambda x, mu: 0}, "'rng'"),
        ({"X": X.rename(columns={"x": "z"})}, "columns 'z', 'mu'"),
        ({"X": X.rename(columns={"x": "rng"})}, "Rename column 'rng'"),
        ({"X": X.rename(columns={"x": 0})}, "Rename column 0"),
        ({"X": X.assign(x=[0, 1, np.nan, 3, 4, 5])}, "row 'd'"),
        ({"X": np.zeros((2, 2))}, "DataFrame"),
        ({"replicates": 0}, "replicates"),
        ({"seed": -1}, "seed"),
        ({"executor": 4}, "get_executor"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(change, message, path):
    with pytest.raises((TypeError, ValueError), match=message):
        bw.run_design(**{"simulator": noisy, "X": X} | change, checkpoint=path)
    assert not path.exists()


def test_progress_goes_to_standard_error_unless_turned_off(monkeypatch, capsys):
    monkeypatch.setattr("bayeswass.support.progress._QUIET_SECONDS", 0)
    bw.run_design(noisy, X, progressbar=False)
    assert capsys.readouterr() == ("", "")
    bw.run_design(noisy, X)
    out, err = capsys.readouterr()
    assert not out and "100%" in err


def hangs_at_three(x, mu, rng):
    if x == 3:
        print("hanging", flush=True)
        time.sleep(600)
    return noisy(x, mu, rng)


def test_a_killed_campaign_resumes_without_repeating_a_run(expected, path):
    script = (
        "import sys, runpy; import bayeswass as bw; t = runpy.run_path(sys.argv[1]);"
        "bw.run_design(t['hangs_at_three'], t['X'], 3, seed=7, checkpoint=sys.argv[2]);"
    )
    command = [sys.executable, "-c", script, __file__, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "hanging\n"
        finally:
            process.kill()
    simulator = Counting()
    for _ in range(2):
        same(bw.run_design(simulator, X, 3, seed=7, checkpoint=path), expected)
        assert simulator.calls == [3, 3, 3, 4, 4, 4, 5, 5, 5]


def test_an_interrupt_cancels_waiting_runs_and_an_unseeded_resume_keeps_the_seed(path):
    release = threading.Event()
    simulator = Counting({2: interrupt, 3: lambda: release.wait(120)})
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            bw.run_design(simulator, X, checkpoint=path, executor=pool)
        release.set()
    assert max(simulator.calls) <= 3
    simulator = Counting()
    result = bw.run_design(simulator, X, checkpoint=path)
    assert simulator.calls == [2, 3, 4, 5]
    same(result, bw.run_design(noisy, X, seed=result.attrs["seed"]))


def test_a_checkpoint_cut_at_any_byte_resumes(path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    run = partial(bw.run_design, X=X[:2], replicates=2, seed=7, checkpoint=path)
    whole, data = run(noisy), path.read_bytes()
    for size in range(len(data)):
        path.write_bytes(data[:size])
        simulator = Counting()
        assert run(simulator).equals(whole) and path.read_bytes().split() == data.split()
        assert len(simulator.calls) == 2 * min(2, 3 - data[:size].count(b"}"))


def test_the_first_format_version_still_resumes(path):
    shutil.copy(VERSION_1, path)
    result = bw.run_design(lambda x, mu, rng: -1, X, 3, checkpoint=path)
    saved = {
        r["row"]: [r["y"], r["se"]] for r in map(json.loads, VERSION_1.read_text().splitlines()[1:])
    }
    assert sorted(saved) == [0, 1, 2] and result.attrs["seed"] == 7
    assert result.to_numpy().tolist() == [saved.get(row, [-1, 0]) for row in range(6)]


@pytest.mark.parametrize(
    "edit",
    [
        lambda data: b"\xef\xbb\xbf" + data,
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: b"\n" + data.replace(b"\n", b" \n\n"),
        lambda data: data + b"\0" * 50,
        lambda data: data + data.splitlines(keepends=True)[-1],
    ],
)
def test_harmless_changes_to_file_or_table_are_accepted(edit, expected, path):
    path.write_bytes(edit(VERSION_1.read_bytes()))
    simulator, table = Counting(), X[["mu", "x"]].astype({"x": float}).reset_index(drop=True)
    for _ in range(2):
        result = bw.run_design(simulator, table, 3, checkpoint=path)
        np.testing.assert_allclose(result, expected, rtol=1e-12)
    assert simulator.calls == [3, 3, 3, 4, 4, 4, 5, 5, 5]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X[::-1]}, "another design"),
        ({"X": X[:5]}, "another design"),
        ({"X": X.assign(x=X.x + 1e-12)}, "another design"),
        ({"X": X.assign(mu=X.mu.iloc[0])}, "another design"),
        ({"replicates": 4}, "replicates=3, not 4"),
        ({"seed": 0}, "another seed, 7"),
    ],
)
def test_another_campaigns_checkpoint_is_refused_and_left_alone(change, message, path):
    path.write_bytes(data := VERSION_1.read_bytes() + b'{"row": 3, "y"')
    with pytest.raises(ValueError, match=message):
        bw.run_design(noisy, **{"X": X, "replicates": 3} | change, checkpoint=path)
    assert path.read_bytes() == data


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda data: b"x,y\n1,2\n", "does not begin as a checkpoint"),
        (lambda data: b"my notes", "does not begin as a checkpoint"),
        (lambda data: b"\n\nmy notes", "does not begin as a checkpoint"),
        (lambda data: b" " * 5000 + b"my notes", "does not begin as a checkpoint"),
        (lambda data: b'{"format": "other"}', "does not begin as a checkpoint"),
        (lambda data: bytes(range(256)) * 40, "does not begin as a checkpoint"),
        (lambda data: data.decode().encode("utf-16"), "Save it as UTF-8"),
        (lambda data: data.replace(b'"version": 1', b'"version": 99'), "Upgrade bayeswass"),
        (lambda data: data.replace(b'"seed"', b'"sed"'), "damaged first line"),
        (lambda data: data.replace(b'"row": 1,', b'"row": 1'), "damaged at line 3"),
        (lambda data: data.replace(b'"row": 1,', b'"row": 6,'), "damaged at line 3"),
        (lambda data: data + b'{"row": 3, "y": NaN, "se": 1}\n', "damaged at line 5"),
        (lambda data: data + b'{"row": 0, "y": 9, "se": 1}\n', "different result for row 0"),
    ],
)
def test_a_foreign_newer_or_damaged_file_is_refused_and_left_alone(edit, message, path):
    path.write_bytes(data := edit(VERSION_1.read_bytes()))
    with pytest.raises(ValueError, match=message):
        bw.run_design(noisy, X, 3, checkpoint=path)
    assert path.read_bytes() == data


def test_the_checkpoint_stays_put_when_the_simulator_changes_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wanders = Counting({0: lambda: os.chdir(tempfile.mkdtemp(dir=tmp_path)) or 0})
    bw.run_design(wanders, X, checkpoint="new/runs.jsonl")
    assert len((tmp_path / "new/runs.jsonl").read_text().splitlines()) == 1 + len(X)


def hangs_once(marker, x, mu, rng):
    """The first worker to meet x = 3 leaves its process id, and waits to be killed."""
    if x == 3 and not marker.exists():
        marker.with_suffix(".new").write_text(str(os.getpid()))
        marker.with_suffix(".new").rename(marker)
        time.sleep(600)
    return noisy(x, mu, rng)


def test_dask_gives_the_same_numbers_even_when_a_worker_is_killed(expected, tmp_path, path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    marker = tmp_path / "pid"
    with ThreadPoolExecutor(1) as background, cluster, distributed.Client(cluster) as client:
        run = partial(bw.run_design, X=X, replicates=3, seed=7, executor=client.get_executor())
        same(run(lambda x, mu, rng: noisy(x, mu, rng)), expected)  # Dask takes any function.

        workers = set(client.run(os.getpid).values())
        campaign = background.submit(run, partial(hangs_once, marker), checkpoint=path)
        wait_for(marker.exists)
        victim = int(marker.read_text())
        assert victim in workers - {os.getpid()} and not campaign.done()
        os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        same(campaign.result(120), expected)
    assert len(path.read_text().splitlines()) == 1 + len(X)


def exits(x, mu, rng):
    return sys.exit(0) if x == 2 else noisy(x, mu, rng)


class Flaky:
    """Fails twice at each run. The count is kept on disk, where any worker sees it."""

    def __init__(self, folder):
        self.folder = folder

    def __call__(self, x, mu, rng):
        value = noisy(x, mu, rng)
        with (self.folder / str(x)).open("a") as tally:
            tally.write("|")
            if tally.tell() <= 2:
                raise OSError("The licence server is busy.")
        return value


def local_dask():
    from distributed import Client

    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "protocol": "tcp", "silence_logs": 50}
    return Client(processes=False, dashboard_address=None, scheduler_kwargs=quiet, **options)


@pytest.fixture(params=["in turn", "threads", "processes", "dask"])
def any_executor(request):
    if request.param == "dask":
        with local_dask() as client:
            yield client.get_executor()
    elif request.param == "in turn":
        yield None
    else:
        spawn = multiprocessing.get_context("spawn")
        threads = request.param == "threads"
        with ThreadPoolExecutor(2) if threads else ProcessPoolExecutor(1, spawn) as pool:
            yield pool


def test_exits_and_retries_behave_alike_on_every_executor(expected, any_executor, tmp_path):
    run = partial(bw.run_design, X=X, replicates=3, seed=7, executor=any_executor)
    with pytest.warns(UserWarning, match="1 of 6 runs failed.*row 'd'.*SystemExit"):
        same(run(exits).dropna(), expected.drop("d"))
    same(run(Flaky(tmp_path), retries=2), expected)
    (tmp_path / "0").unlink()
    with pytest.warns(UserWarning, match="row 'f'.*licence"):
        run(Flaky(tmp_path), retries=1)


def test_dask_sees_failures_and_so_can_retry_by_itself(expected, tmp_path):
    with local_dask() as client:
        executor = client.get_executor(retries=2)
        same(bw.run_design(Flaky(tmp_path), X, 3, seed=7, executor=executor), expected)


def several(x, mu, rng):
    return {"wait": noisy(x, mu, rng), "walks": bw.Distribution.from_samples(mu.rvs(4, rng))}


def test_replicates_are_kept_by_the_result_and_the_checkpoint(expected, path):
    bw.run_design(noisy, X, 3, seed=7, checkpoint=path)
    rows = bw.run_design(
        Counting(dict.fromkeys(range(6), interrupt)), X, 3, checkpoint=path, average=False
    )
    assert rows.index.equals(X.index.repeat(3)) and list(rows) == ["y"]
    np.testing.assert_allclose(
        rows["y"].groupby(level=0, sort=False).agg(["mean", "sem"]), expected
    )
    shutil.copy(VERSION_1, path)
    with pytest.raises(ValueError, match="only the averages"):
        bw.run_design(noisy, X, 3, checkpoint=path, average=False)


def test_a_dict_of_numbers_and_distributions(expected, path, any_executor):
    rows = bw.run_design(
        several, X, 3, seed=7, average=False, checkpoint=path, executor=any_executor
    )
    table = bw.run_design(several, X, 3, seed=7, executor=any_executor)
    assert list(table) == ["wait", "wait se", "walks"]
    np.testing.assert_array_equal(table[["wait", "wait se"]], expected)
    at = np.linspace(0, 2, 9)
    np.testing.assert_allclose(
        table["walks"]["f"].cdf(at), np.mean([mu.cdf(at) for mu in rows["walks"]["f"]], axis=0)
    )
    same(bw.run_design(Counting(dict.fromkeys(range(6), interrupt)), X, 3, checkpoint=path), table)


def test_histograms_are_averaged_as_a_mixture():
    def simulator(x, mu, rng):
        return bw.Distribution.from_histogram(rng.random() + np.arange(3), [1, 2])

    rows, table = (
        bw.run_design(simulator, X[:1], 4, seed=0, average=flag) for flag in (False, True)
    )
    at = np.linspace(0, 3, 31)
    np.testing.assert_allclose(
        table["y"].item().cdf(at), np.mean([mu.cdf(at) for mu in rows["y"]], axis=0)
    )
