"""DDP, FSDP2 and torch.distributed.checkpoint."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from training import batches, network, plain_run, train, with_closures, wrapped

from torch_coldq import COLDQExpertOptimizer, COLDQOptimizer

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is disabled")


def test_two_ranks(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    result = subprocess.run(
        [*command, Path(__file__).with_name("ranks_job.py"), tmp_path],
        env=os.environ
        | {
            "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
            "PYTHONPATH": str(Path(__file__).parents[1]),
        },
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    if torch.__version__ < "2.7":
        pytest.skip("the checks of DDP passed, but FSDP2 on the CPU needs torch 2.7")
    assert result.stdout.count("passed") == 24

    # The checkpoint that two shards saved after 15 steps goes on in one process.
    data, optimizer = batches(16), wrapped(model := network())
    states = dict(zip("01", get_state_dict(model, optimizer), strict=True))
    planner = dcp.DefaultLoadPlanner(allow_partial_load=True)
    dcp.load(states, checkpoint_id=tmp_path / "fsdp", planner=planner)
    set_state_dict(model, optimizer, model_state_dict=states["0"], optim_state_dict=states["1"])
    torch.testing.assert_close(
        train(model, optimizer, data[15:]), plain_run(data), atol=1e-7, rtol=0
    )


def test_a_flattened_state_dict_is_refused():
    optimizer, options = (
        wrapped(model := network()),
        StateDictOptions(flatten_optimizer_state_dict=True),
    )
    states = get_state_dict(model, optimizer, options=options)
    with pytest.raises(ValueError, match="flatten_optimizer_state_dict"):
        set_state_dict(
            model,
            optimizer,
            model_state_dict=states[0],
            optim_state_dict=states[1],
            options=options,
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    ("make", "run"),
    [
        (wrapped, train),
        (lambda model: COLDQOptimizer(model.parameters(), 0.1, gamma=300.7), train),
        (lambda model: COLDQExpertOptimizer(model.parameters(), 10), with_closures),
    ],
)
def test_a_distributed_checkpoint_resumes_bit_identically(make, run, dtype, tmp_path):
    data, model = batches(20, dtype=dtype), network(dtype)
    run(model, optimizer := make(model), data[:14])
    optimizer.zero_grad()  # so that saving takes its dummy step where there is no state
    dcp.save(dict(zip("mo", get_state_dict(model, optimizer), strict=True)), checkpoint_id=tmp_path)
    fresh = make(resumed := network(dtype))
    states = dict(zip("mo", get_state_dict(resumed, fresh), strict=True))
    dcp.load(states, checkpoint_id=tmp_path)
    set_state_dict(resumed, fresh, model_state_dict=states["m"], optim_state_dict=states["o"])
    expected = run(straight := network(dtype), make(straight), data)
    assert torch.equal(run(resumed, fresh, data[14:]), expected)
    assert torch.equal(run(model, optimizer, data[14:]), expected)
