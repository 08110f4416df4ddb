"""Run by test_distributed.py. It forks two ranks, which go through the checks together."""

import copy
import functools
import multiprocessing
import os
import sys
from contextlib import nullcontext
from datetime import timedelta
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
import trainer_runs
from jobs import record
from reference import descend
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
    set_state_dict,
)
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import DTensor, init_device_mesh
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, DistributedSampler
from training import batches, judge, limit, network, pieces, train, weights, wrapped

from torch_coldq import Anchor, Ball, Box, COLDQOptimizer, Constraint, budgets, evaluate

DATA = batches(24)


def share(data):
    """Rank 1's half is short of group 2, and now and then neither rank has it."""
    return [pieces(batch, 2)[dist.get_rank()] for batch in data]


def ddp(model=None):
    return DistributedDataParallel(model or network())


def fsdp(model=None):
    model, mesh = model or network(), init_device_mesh("cpu", (2,))
    for module in (model[0], model):
        fully_shard(module, mesh=mesh)
    return model


def whole(model):
    params = (p.full_tensor() if isinstance(p, DTensor) else p for p in model.parameters())
    return torch.cat([p.detach().flatten() for p in params])


def run(model, optimizer, data, count=1, through="constrain"):
    for batch in data:
        optimizer.zero_grad()
        for piece in pieces(batch, count):
            loss, constraints = judge(model(piece[0]), piece)
            (limit(optimizer, loss, constraints, through) / count).backward()
        optimizer.step()


def assert_matches(model, expected):
    both = [None, None]
    dist.all_gather_object(both, whole(model))
    assert torch.equal(*both)
    torch.testing.assert_close(both[0], expected, atol=1e-7, rtol=0)


@functools.cache
def alone(**options):
    return train(model := network(), wrapped(model, process_group=SOLO, **options), DATA)


def matches_one_process(make):
    for count, through, options in [
        (1, "constrain", {}),
        (2, "constrain", {}),
        (2, "observe", {}),
        (1, "constrain", {"domain": Box(-0.4, 0.4)}),
        (2, "constrain", {"second_pass": False}),
    ]:
        run(model := make(), wrapped(model, **options), share(DATA), count, through)
        assert_matches(model, alone(**options))


def a_clipped_occasional_term_matches_one_process(make):
    def go(model, data, **options):
        optimizer = wrapped(model, **options)
        for step, batch in enumerate(data):
            loss, constraints = judge(model(batch[0]), batch)
            optimizer.zero_grad()
            optimizer.constrain(loss, {} if step % 4 else {"rate": constraints["rate"]}).backward()
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.05)
            optimizer.step()
        assert optimizer.report()["rate"].multiplier > 0
        return model

    assert_matches(go(make(), share(DATA)), weights(go(network(), DATA, process_group=SOLO)))


def a_bad_value_on_one_rank_raises_on_all(make):
    run(model := make(), optimizer := wrapped(model), share(DATA[:12]))
    batch, bad = share(DATA)[12], dist.get_rank() == 1
    optimizer.zero_grad()
    loss, constraints = judge(logits := model(batch[0]), batch)
    mean = logits.mean()
    for value in (mean * torch.nan, mean.detach(), (mean - mean.detach()).sqrt()):
        with pytest.raises(ValueError, match="'bad'"):
            optimizer.observe({"bad": value if bad else mean})
    optimizer.observe(constraints)
    loss.backward()
    if bad:
        gradient = next(model.parameters()).grad
        (gradient.to_local() if make is fsdp else gradient).fill_(torch.nan)
    with pytest.raises(ValueError, match="not finite"):
        optimizer.step()
    run(model, optimizer, share(DATA[12:]))
    assert_matches(model, alone())


def resumes_from_a_distributed_checkpoint(make):
    folder = Path(sys.argv[1]) / make.__name__
    run(model := make(), optimizer := wrapped(model), share(DATA[:15]))
    dcp.save(dict(enumerate(get_state_dict(model, optimizer))), checkpoint_id=folder)
    run(model, optimizer, share(DATA[15:]))
    fresh = wrapped(resumed := make())
    states = dict(zip("01", get_state_dict(resumed, fresh), strict=True))
    dcp.load(states, checkpoint_id=folder)
    set_state_dict(resumed, fresh, model_state_dict=states["0"], optim_state_dict=states["1"])
    run(resumed, fresh, share(DATA[15:]))
    assert torch.equal(whole(resumed), whole(model))


def resumes_from_one_ranks_full_state(make):
    run(model := make(), optimizer := wrapped(model), share(DATA[:15]))
    states = get_state_dict(
        model, optimizer, options=StateDictOptions(full_state_dict=True, cpu_offload=True)
    )
    states, fresh = copy.deepcopy(states), wrapped(resumed := make())
    options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
    set_model_state_dict(resumed, states[0], options=options)
    set_optimizer_state_dict(resumed, fresh, states[1], options=options)
    assert fresh.report().scalars() == optimizer.report().scalars()
    run(resumed, fresh, share(DATA[15:16]))
    run(model, optimizer, share(DATA[15:16]))
    assert torch.equal(whole(resumed), whole(model))


def a_large_model_takes_few_small_collectives(make):
    def large():
        torch.manual_seed(1)
        return torch.nn.Sequential(
            torch.nn.Linear(5, 20_001), torch.nn.Tanh(), torch.nn.Linear(20_001, 1)
        ).double()

    def slow(model, **options):
        return COLDQOptimizer.wrap(torch.optim.Adam(model.parameters(), 1e-4), **options)

    optimizer, counts, sizes = slow(model := make(large())), [], []
    for batch in share(DATA[:10]):
        with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as calls:
            run(model, optimizer, [batch])
        counts.append(calls.call_count)
        sizes += [call.args[0].numel() for call in calls.call_args_list]
    assert max(sizes) < len(whole(model)) and (make is fsdp or max(counts) <= 3)
    assert_matches(model, train(solo := large(), slow(solo, process_group=SOLO), DATA[:10]))


def an_anchor_is_the_old_model(make):
    def go(model, data, anchor, **options):
        optimizer = wrapped(model, **options)
        for batch in data:
            optimizer.zero_grad()
            loss = judge(model(batch[0]), batch)[0]
            old = anchor(batch[0])
            drift = budgets.kl_divergence(model(batch[0]), old, bound=0.002)
            optimizer.constrain(loss, drift).backward()
            optimizer.step()
        return model

    for early, second_pass in [(False, True), (True, make is fsdp)]:
        anchor = Anchor(inner := network())  # before it is sharded
        model = make(inner)
        anchor = anchor if early else Anchor(model)
        go(model, share(DATA), anchor, second_pass=second_pass)
        solo = go(network(), DATA, network(), second_pass=second_pass, process_group=SOLO)
        assert_matches(model, weights(solo))
        (resumed := Anchor(model)).load_state_dict(anchor.state_dict())
        assert torch.equal(resumed(DATA[0][0]), network()(DATA[0][0]))


def ddp_ranks_run_the_same_passes_though_one_lacks_a_group():
    class Summed(torch.autograd.Function):
        """Its backward pass is a collective, as SyncBatchNorm's is."""

        @staticmethod
        def forward(ctx, x):
            return x.clone()

        @staticmethod
        def backward(ctx, gradient):
            dist.all_reduce(mark := torch.tensor([len(passes)]))
            passes.append(mark.item() == 2 * len(passes))
            return gradient

    for through in ("constrain", "observe"):
        model, passes = ddp(), []
        run(lambda x, model=model: Summed.apply(model(x)), wrapped(model), share(DATA), 1, through)
        assert all(passes) and len(passes) > len(DATA)
        assert_matches(model, alone())


def ddp_with_a_sharded_optimizer():
    model = ddp()
    base = ZeroRedundancyOptimizer(model.parameters(), torch.optim.Adam, lr=0.02)
    run(model, optimizer := COLDQOptimizer.wrap(base), share(DATA))
    assert_matches(model, alone())
    optimizer.consolidate_state_dict()
    assert dist.get_rank() or len(optimizer.state_dict()["state"]) == 4


def ddp_evaluation_covers_every_ranks_data():
    def check(data, **options):
        return evaluate(model, data, lambda batch: judge(model(batch[0]), batch), **options)

    model = network()
    shared, expected = (
        check(DATA[:7] if dist.get_rank() else DATA[7:]),
        check(DATA, process_group=SOLO),
    )
    assert shared.scalars() == pytest.approx(expected.scalars())
    assert shared.loss == pytest.approx(expected.loss)


def fsdp_anchors_notice_a_frozen_shard_change():
    (model := network())[0].requires_grad_(False)
    anchor, x = Anchor(model), DATA[0][0]
    fsdp(model)
    assert torch.equal(anchor(x), network()(x))
    model[0].weight.to_local().data[0, 0] += 0.01
    with pytest.raises(RuntimeError, match="0.weight was frozen"):
        anchor(x)


def ddp_evaluation_counts_packed_samples_once():
    def limit(row):
        return Constraint(row.mean(), upper=9, sampled=True, weight=row.numel())

    data = [torch.arange(2.0 + n % 3) + n for n in range(11)]
    sampler = DistributedSampler(data, shuffle=False)
    loader = DataLoader(data, 4, sampler=sampler, collate_fn=lambda some: torch.cat(some)[None])
    found = evaluate(network(), loader, limit)["constraint"]
    assert found.value == pytest.approx(torch.cat(data).mean().item())


def ddp_calibrates_as_one_process_does():
    def go(model, data, held_out, **options):
        def limits(batch):
            return {"rate": judge(model(batch[0]), batch)[1]["rate"]}

        run(model, optimizer := wrapped(model, **options), data[:12])
        optimizer.calibrate(evaluate(model, held_out, limits, **options))
        run(model, optimizer, data[12:])
        return optimizer, evaluate(model, held_out, limits, process_group=SOLO)

    go(solo := network(), DATA, DATA, process_group=SOLO)
    optimizer, own = go(model := ddp(), share(DATA), DATA[dist.get_rank() :: 2])
    assert_matches(model, weights(solo))
    assert not torch.allclose(weights(solo), alone())
    with pytest.raises(ValueError, match="different evaluations"):
        optimizer.calibrate(own)


def fsdp_refuses_what_cannot_work():
    x, model = share(DATA)[0][0], fsdp()
    mesh = init_device_mesh("cpu", (1, 2), mesh_dim_names=("replicate", "shard"))
    with pytest.raises(ValueError, match="one-dimensional mesh"):
        wrapped(fully_shard(network(), mesh=mesh))
    with pytest.raises(ValueError, match="must be a Box"):
        wrapped(model, domain=Ball(1))
    optimizer = wrapped(model)
    with pytest.raises(ValueError, match="works with observe"):
        optimizer.step(constraints=lambda: model(x).mean())
    with pytest.raises(ValueError, match="same constraints"):
        optimizer.observe({f"rank {dist.get_rank()}": model(x).mean()})
    model.set_requires_gradient_sync(False)
    with pytest.raises(ValueError, match="sync_each_batch"):
        optimizer.observe(model(x).mean())
    model(x).mean().backward()
    model.set_requires_gradient_sync(True)
    with pytest.raises(ValueError, match="sync_each_batch"):
        optimizer.observe(model(x).mean())


def ddp_ranks_may_name_different_constraints():
    def go(model, data, through="constrain", **options):
        optimizer = wrapped(model, **options)
        for x, y, groups in data:
            optimizer.zero_grad()
            scores = (logits := model(x)).sigmoid().flatten()
            members = {f"group {g}": groups == g for g in groups.unique().tolist()}
            limits = {
                name: Constraint(scores[mask].mean(), upper=0.4, sampled=True, weight=mask.sum())
                for name, mask in members.items()
            }
            limit(optimizer, judge(logits, (x, y, groups))[0], limits, through).backward()
            optimizer.step()
        return model

    data = batches(24, size=8)
    for through in ("constrain", "observe"):
        expected = weights(go(network(), data, process_group=SOLO))
        assert_matches(model := go(ddp(), share(data), through), expected)
    optimizer = wrapped(model)
    with pytest.raises(ValueError, match="differ between ranks"):
        optimizer.observe(Constraint(model(data[0][0]).mean(), upper=dist.get_rank()))


def ddp_options():
    for options in ({"find_unused_parameters": True}, {"gradient_as_bucket_view": True}):
        run(model := DistributedDataParallel(network(), **options), wrapped(model), share(DATA))
        assert_matches(model, alone())
    with pytest.raises(ValueError, match="static_graph=False.*second_pass=False"):
        run(
            model := DistributedDataParallel(network(), static_graph=True),
            wrapped(model),
            share(DATA),
        )
    model = DistributedDataParallel(network(), static_graph=True)
    run(model, wrapped(model, second_pass=False), share(DATA))
    assert_matches(model, alone(second_pass=False))
    optimizer = wrapped(model := ddp())
    for batch in share(DATA):
        optimizer.zero_grad()
        for piece, context in zip(pieces(batch, 2), (model.no_sync, nullcontext), strict=True):
            with context():
                loss, constraints = judge(model(piece[0]), piece)
                optimizer.constrain(loss / 2, constraints).backward()
        optimizer.step()
    assert_matches(model, alone())


def fsdp_takes_a_constraint_from_its_own_forward_pass():
    optimizer = wrapped(model := fsdp())
    for batch in share(DATA):
        optimizer.zero_grad()
        loss = judge(model(batch[0]), batch)[0]
        optimizer.observe(judge(model(batch[0]), batch)[1])
        loss.backward()
        optimizer.step()
    assert_matches(model, alone())
    with pytest.raises(ValueError, match="must hold every parameter"):
        wrapped(model[0]).observe(model(batch[0]).mean())


def ddp_pools_indexed_limits():
    def go(model, parts, **options):
        optimizer, x = wrapped(model, **options), DATA[0][0]
        for step in range(20):
            rows = torch.randint(32, (2, 8), generator=torch.Generator().manual_seed(step))
            scores = model(x[rows := rows[parts].flatten()])
            optimizer.zero_grad()
            each = Constraint(scores, upper=0, index=rows, count=32)
            optimizer.constrain(-scores.mean(), each).backward()
            optimizer.step()
        return optimizer.costliest().tolist()

    expected = go(single := network(), [0, 1], process_group=SOLO)
    assert go(model := ddp(), [dist.get_rank()]) == expected != []
    assert_matches(model, weights(single))


def ddp_solves_a_curved_closure():
    def go(model, x, **options):
        optimizer = COLDQOptimizer(model.parameters(), 0.1, horizon=100, **options)
        descend(optimizer, lambda: -model(x).mean(), lambda: model(x).square().mean() - 0.02, 3)
        return model

    assert_matches(
        go(ddp(), share(DATA)[0][0]), weights(go(network(), DATA[0][0], process_group=SOLO))
    )


def through_a_trainer(name):
    with trainer_runs.fsdp_on_the_cpu():
        found = trainer_runs.RUNS[name](folder := Path(sys.argv[1]) / name)
    folder.mkdir(exist_ok=True)
    torch.save(found, folder / f"rank {dist.get_rank()}.pt")


SHARED = (
    matches_one_process,
    a_clipped_occasional_term_matches_one_process,
    a_bad_value_on_one_rank_raises_on_all,
    resumes_from_a_distributed_checkpoint,
    resumes_from_one_ranks_full_state,
    a_large_model_takes_few_small_collectives,
    an_anchor_is_the_old_model,
)
PLAIN = {f"{m.__name__}_{check.__name__}": (check, m) for check in SHARED for m in (ddp, fsdp)}
PLAIN |= {name: (f,) for name, f in globals().items() if name.startswith(("ddp_", "fsdp_"))}
CHECKS = PLAIN | {name: (through_a_trainer, name) for name in trainer_runs.RUNS}


def can_run(name):
    return torch.__version__ >= "2.7" or not name.startswith("fsdp")  # on the CPU


def as_rank(rank, names, begun, store):
    global SOLO
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    dist.init_process_group("gloo", store.as_uri(), timedelta(seconds=60), 2, rank)
    SOLO = [dist.new_group([each]) for each in range(2)][rank]
    for name in names:
        if rank == 0:
            begun.value += 1
        if not record(name, *CHECKS[name]):
            return
        dist.barrier()


if __name__ == "__main__":
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    os.environ.update(GLOO_SOCKET_IFNAME=loopback, MASTER_ADDR="127.0.0.1")
    names = [n for n in CHECKS if can_run(n) and all(word in n for word in sys.argv[2:])]
    if sys.platform == "linux":  # The ranks waste less time in waiting if they share one core.
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    trainer_runs.import_lazy_modules()
    context = multiprocessing.get_context("fork")  # so that the imports are paid for once
    begun = context.Value("i", 0)
    # A failure leaves the ranks out of step, so a new pair takes the checks after it.
    while (start := begun.value) < len(names):
        given = names[start:], begun, Path(sys.argv[1]).absolute() / f"store {start}"
        ranks = [context.Process(target=as_rank, args=(rank, *given)) for rank in range(2)]
        for process in ranks:
            process.start()
        for process in ranks:
            process.join()
        assert begun.value > start, "the ranks could not start"
