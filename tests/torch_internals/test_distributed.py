"""DDP, FSDP2 and torch.distributed.checkpoint."""

import pytest
import ranks_job
import torch
import torch.distributed.checkpoint as dcp
import trainer_runs
from jobs import Job
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from training import batches, network, plain_run, train, with_closures, wrapped

from torch_coldq import COLDQExpertOptimizer, COLDQOptimizer

pytestmark = [
    pytest.mark.filterwarnings("ignore:torch.distributed is disabled"),
    pytest.mark.xdist_group("ranks"),
]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return Job(ranks_job.__file__, tmp_path_factory.mktemp("ranks"))


def assert_passed(job, check):
    if not ranks_job.can_run(check):
        pytest.skip("FSDP2 on the CPU needs torch 2.7")
    job.assert_passed(check, processes=2)


@pytest.mark.parametrize("check", ranks_job.PLAIN)
def test_on_two_ranks(job, check):
    assert_passed(job, check)


@pytest.mark.parametrize("run", trainer_runs.RUNS)
def test_a_trainer_on_two_ranks_equals_one_process(job, run, tmp_path):
    assert_passed(job, run)
    first, second = (torch.load(job.folder / run / f"rank {rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    torch.testing.assert_close(first, trainer_runs.RUNS[run](tmp_path), atol=1e-5, rtol=1e-3)


def test_what_two_shards_saved_goes_on_in_one_process(job):
    assert_passed(job, "fsdp_resumes_from_a_distributed_checkpoint")
    data, optimizer = batches(16), wrapped(model := network())
    states = dict(zip("01", get_state_dict(model, optimizer), strict=True))
    planner = dcp.DefaultLoadPlanner(allow_partial_load=True)
    dcp.load(states, checkpoint_id=job.folder / "fsdp", planner=planner)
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
