import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import psutil
import pytest
import tifffile
import zarr
from folders import contents, counts, large_store, listing, rows, write_images
from scenes import spots, spots_example

from napari_mmnn import MmnnError, fit
from napari_mmnn._analysis import objects
from napari_mmnn._batch.run.workers import Cluster
from napari_mmnn._batch.spot_check import check_folder
from napari_mmnn._batch.store.folder import read_folder
from napari_mmnn._image.view import as_image

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "env": {"MMNN_THREADS": "1"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def run_and_kill_a_worker(client, predict, arguments, is_midway):
    client.wait_for_workers(2)
    pid = next(iter(client.run(os.getpid).values()))
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(predict, *arguments, "--scheduler", client.scheduler.address)
        while not (run.done() or is_midway()):
            time.sleep(0.002)
        assert not run.done(), run.result()
        psutil.Process(pid).kill()
        status, printed = run.result()
    assert status == 0, printed


def forbid_here(monkeypatch, *names):
    """In this process only, so that a pass shows that the workers did it."""
    for name in names:
        monkeypatch.setattr(name, lambda *_, **__: pytest.fail("this ran on the client"))


def test_workers_do_a_plate_and_one_may_die(client, mmnn, counter, predict, monkeypatch):
    write_images(*(f"in/{k:02}.tif" for k in range(24)))
    mmnn("predict", "m.json", "in", "-o", "local")
    forbid_here(monkeypatch, "napari_mmnn._batch.run.job.open_input")
    run_and_kill_a_worker(client, predict, ["in"], lambda: any(Path().glob("out/03_labels.tif")))
    assert list(counts().values()) == [2] * 24
    local, remote = contents("local"), contents("out")
    assert listing("out") == listing("local")
    assert [name for name in local if local[name] != remote[name]] == ["report.html"]


def test_workers_share_a_large_image_and_one_may_die(client, counter, predict, monkeypatch):
    image = large_store(32, 43)
    forbid_here(
        monkeypatch, "napari_mmnn._batch.run.chunks.layers_of", "napari_mmnn._areas.areas.counted"
    )
    done = Path("out/.big_labels.ome.zarr.unfinished/done")
    run_and_kill_a_worker(client, predict, ["big.zarr"], lambda: done.is_dir() and listing(done))
    labels = counter.predict(image)
    assert np.array_equal(zarr.open("out/big_labels.ome.zarr")["0"][:], labels)
    assert counts() == {"big.zarr": 2 * 32 * 43}
    assert int(rows("out/areas.csv")[1]["pixels"]) == np.count_nonzero(labels)
    assert any(client.run(lambda: "napari_mmnn._batch.run.chunks" in sys.modules).values())


def test_workers_find_learned_objects_and_one_may_die(client, monkeypatch):
    spec, image = fit(spots_example(), objects=True).spec, as_image(np.tile(spots()[0], (5, 5)))
    expected = objects.find(spec, image).select()
    client.wait_for_workers(2)
    pids = [next(iter(client.run(os.getpid).values()))]
    forbid_here(monkeypatch, "napari_mmnn._objects.surface.surface_in")

    def kill_one(done, _total):
        if done == 3 and pids:
            psutil.Process(pids.pop()).kill()

    found = objects.find(spec, image, run=Cluster(client).run, tile=(1, 1, 48, 48))
    counted = found.select(progress=kill_one)
    assert not pids
    assert counted.count == 50
    assert np.array_equal(counted.ids, expected.ids)


def test_workers_draw_the_spot_check_that_this_machine_draws(client, model, predict, monkeypatch):
    write_images("a.tif")
    large_store(2, 12)
    predict("a.tif", "big.zarr")
    monkeypatch.setattr("napari_mmnn._batch.spot_check._MOST_PIXELS_FOR_ONE", 10_000)
    folder = read_folder(Path("out"))
    here = check_folder(folder).record.model_dump()
    forbid_here(monkeypatch, "napari_mmnn._analysis.spot_check.tile_sample")
    assert check_folder(folder, run=Cluster(client).run).record.model_dump() == here


def test_a_bad_file_on_a_worker_stops_no_other(client, model, predict):
    write_images("in/a.tif")
    tifffile.imwrite("in/b.tif", np.zeros((5, 20, 30), np.uint8), metadata={"axes": "CYX"})
    status, printed = predict("in", "--scheduler", client.scheduler.address)
    assert (status, listing("out")) == (1, ["a_labels.tif"])
    assert "1 written, 0 already there, 1 failed" in printed


def test_tasks_that_a_cluster_drops_do_not_pass_for_done(client):
    def drop_the_rest(_done, _total):
        client.cancel([distributed.Future(key, client) for key in list(client.futures)], force=True)

    with pytest.raises(MmnnError, match="cluster stopped"):
        list(Cluster(client).run(time.sleep, [0.2] * 12, drop_the_rest))


def test_a_scheduler_that_dies_while_a_result_is_fetched_is_told_in_a_sentence():
    client = Mock(status="running")
    client.nthreads.side_effect = [{"worker": 1}, OSError()]
    client.map.return_value = [Mock(result=Mock(side_effect=OSError("Timed out")))]
    with pytest.raises(MmnnError, match="--resume"):
        list(Cluster(client).run(abs, [1]))
