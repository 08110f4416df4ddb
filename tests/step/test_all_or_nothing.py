"""A step or a load that raises, Ctrl-C included, leaves everything as before or as after."""

import copy
import ctypes
import faulthandler
import inspect
import json
import pickle
import signal
import sys

import pytest
import torch
from torch import nn, optim
from training import assert_identical, batches, judge, network, snapshot, train, update, wrapped

from torch_coldq import COLDQOptimizer, Constraint, evaluate
from torch_coldq._torch.weights import Weights
from torch_coldq.optimizer._step import undo

DATA = batches(8)


def backward(model, optimizer, exact):
    loss, limits = judge(logits := model(DATA[7][0]), DATA[7])
    limits["each"] = Constraint(logits[:, 0], upper=0, index=torch.arange(32), count=50)
    if exact:
        limits["bias"] = Constraint(model[2].bias.square(), lower=4)
    optimizer.zero_grad()
    optimizer.constrain(loss, limits).backward()


def interrupted(call, stop):
    """Raises KeyboardInterrupt as the library's `stop`th function begins. Returns their number."""
    calls = 0

    def trace(frame, *_):
        nonlocal calls
        code = frame.f_code
        if "torch_coldq" in code.co_filename and not code.co_flags & inspect.CO_GENERATOR:
            if (calls := calls + 1) == stop:
                raise KeyboardInterrupt

    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(None)
        torch.set_grad_enabled(True)
    return calls


def everything(optimizer):
    weights, saved = snapshot(optimizer)
    tensors = [*weights, *saved["param_groups"][0]["coldq_tensors"]]
    tensors += [tensor for state in saved["state"].values() for tensor in state.values()]
    return [tensor.tolist() for tensor in tensors], saved["param_groups"][0]["coldq"]


@pytest.mark.parametrize("action", ["sampled", "exact", "load"])
def test_an_interrupt_anywhere_leaves_no_mixture(action):
    optimizer = wrapped(model := network())
    for _ in range(3):
        earlier = copy.deepcopy(optimizer.state_dict())
        backward(model, optimizer, action == "exact")
        optimizer.step()
    saved, before = pickle.dumps((model, optimizer)), everything(optimizer)

    def attempt(stop):
        model, optimizer = pickle.loads(saved)
        backward(model, optimizer, action == "exact")
        load = lambda: optimizer.load_state_dict(copy.deepcopy(earlier))  # noqa: E731
        return interrupted(load if action == "load" else optimizer.step, stop), optimizer

    calls, finished = attempt(0)
    after, stops = everything(finished), {*range(1, calls, calls // 30), *range(calls - 20, calls)}
    ends = [everything(attempt(stop)[1]) for stop in sorted(stops)]
    assert before in ends and all(end in (before, after) for end in ends)
    assert action == "load" or after in ends


def test_ctrl_c_inside_the_bases_step_waits_for_the_end():
    optimizer, twin = wrapped(model := network()), wrapped(other := network())
    train(model, optimizer, DATA[:3])
    train(other, twin, DATA[:4])
    optimizer._base.register_step_pre_hook(lambda *_: signal.raise_signal(signal.SIGINT))
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            train(model, optimizer, DATA[3:4])
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, handler)
    assert_identical(snapshot(optimizer), snapshot(twin))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's struct sigaction")
def test_a_step_leaves_another_librarys_handler_for_ctrl_c():
    def handler():
        ctypes.CDLL(None).sigaction(int(signal.SIGINT), None, action := (ctypes.c_void_p * 64)())
        return action[0]

    pythons = signal.signal(signal.SIGINT, signal.default_int_handler)
    faulthandler.register(signal.SIGINT, sys.__stderr__, chain=True)
    try:
        before = handler()
        train(model := network(), wrapped(model), DATA[:1])
        assert handler() == before
    finally:
        faulthandler.unregister(signal.SIGINT)
        signal.signal(signal.SIGINT, pythons)


def test_a_damaged_or_foreign_checkpoint_is_refused_at_the_load():
    train(model := network(), optimizer := wrapped(model), DATA[:3])
    good = copy.deepcopy(optimizer.state_dict())
    train(model, optimizer, DATA[3:5])
    before, rate = snapshot(optimizer), ("history", "tracks", "rate")
    for path in [("history", "ledgers"), ("pricing",), (*rate, "sampled", "rows", 0, "usual")]:
        saved = copy.deepcopy(good)
        part = own = json.loads(saved["param_groups"][0]["coldq"])
        for key in path[:-1]:
            part = part[key]
        del part[path[-1]]
        saved["param_groups"][0]["coldq"] = json.dumps(own)
        with pytest.raises(ValueError, match=f"damaged.*{path[-1]}"):
            optimizer.load_state_dict(saved)
    wider = nn.Sequential(nn.Linear(5, 9), nn.Tanh(), nn.Linear(9, 1)).double()
    train(wider, other := wrapped(wider), DATA[:1])
    with pytest.raises(ValueError, match=r"another model.*\(9, 5\)"):
        optimizer.load_state_dict(other.state_dict())
    assert_identical(snapshot(optimizer), before)


def test_a_checkpoint_loaded_into_the_base_is_taken_up_or_refused():
    train(model := network(), optimizer := wrapped(model), DATA[:5])
    optimizer.calibrate(evaluate(model, batches(10, 400), lambda b: judge(model(b[0]), b)))
    base = optim.Adam((twin := copy.deepcopy(model)).parameters())
    base.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    resumed = COLDQOptimizer.wrap(base)
    assert torch.equal(train(model, optimizer, DATA[5:]), train(twin, resumed, DATA[5:]))
    base.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    with pytest.raises(ValueError, match="load_state_dict on what wrap returned"):
        train(twin, resumed, DATA[:1])


def test_hashed_ids_are_refused_before_anything_moves():
    before = snapshot(optimizer := wrapped(model := network()))
    scores = model(DATA[0][0])[:, 0]
    limit = Constraint(scores, upper=0, index=torch.arange(32), count=2**63 - 1)
    with pytest.raises(ValueError, match="'each'.*too large"):
        update(optimizer, scores.sum(), {"each": limit})
    assert_identical(snapshot(optimizer), before)


def test_the_undo_copy_has_the_weights_own_dtypes():
    params = [torch.ones(4, dtype=dtype, requires_grad=True) for dtype in (torch.bfloat16, float)]
    with torch.no_grad():
        restore = undo.keep_weights(Weights([{"params": params}]))
        _, copies = restore.args
        assert [kept.dtype for kept in copies] == [torch.bfloat16, torch.float64]
        torch._foreach_zero_(params)
        restore()
    assert all(param.sum() == 4 for param in params)
