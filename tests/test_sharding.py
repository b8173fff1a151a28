"""Four devices, and two processes, give what one device gives."""

import functools
import pathlib
import time

import jax
import numpy as np
import pytest

from jaxsvm import systems
from jaxsvm.cli.main import run
from tests import processes, sharded_job, synthetic

alone = functools.cache(sharded_job.results)


@pytest.mark.parametrize("workers", [4, 2], ids=["devices", "processes"])
def test_every_pass_matches_one_device(workers, tmp_path):
  job = "tests.sharded_job", str(tmp_path / "out.npz")
  if workers == 4:
    running = [processes.start(*job, devices=4)]
  else:
    address = processes.loopback_address()
    running = [processes.start(*job, address, index) for index in "01"]
  for message, status in processes.finish(running):
    assert status == 0, message
  found = np.load(tmp_path / "out.npz")
  assert found["workers"] == workers
  for name, expected in alone().items():
    # Cutting planes stop within 2%, and a network's shards lack each other's context.
    tolerance = 0.03 if name in ("cutting_planes", "cml", "deep") else 1e-3
    assert expected.size, name
    np.testing.assert_allclose(found[name], expected, tolerance, 1e-4, err_msg=name)


def test_when_a_process_dies_the_other_says_so_and_the_run_resumes(tmp_path):
  data = synthetic.write_corpus(tmp_path, 21, most=1)
  train = ["train", f"--data={data}", "--method=ml", "--states=3", "--mixtures=1"]

  def start():
    cluster = f"--coordinator={processes.loopback_address()}", "--processes=2"
    command = "jaxsvm", *train, f"--model={tmp_path}/two", *cluster
    return [processes.start(*command, f"--process_id={index}") for index in "01"]

  writer, other = running = start()
  checkpoint = pathlib.Path(tmp_path, "two.checkpoints", "flat.checkpoint")
  while writer.poll() is None and not checkpoint.exists():
    time.sleep(0.002)
  other.kill()
  (message, status), _ = processes.finish(running)
  assert status and "another process of this run has stopped" in message
  assert not (tmp_path / "two").exists()

  results = processes.finish(start())
  assert [status for _, status in results] == [0, 0] and "Resuming" in results[0][0]
  assert run([*train, f"--model={tmp_path}/one"]) == 0
  one, two = (systems.load_model(tmp_path / name).hmms for name in ("one", "two"))
  for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(two)):
    np.testing.assert_allclose(a, b, rtol=5e-3, atol=5e-3)
