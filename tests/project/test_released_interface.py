"""A program written for any release still finds its names, and its calls still mean the same."""

import inspect
import pkgutil
import re
from collections.abc import Mapping
from functools import cache, partial
from inspect import Parameter
from pathlib import Path

import pytest
import torch

import torch_coldq as coldq

HERE = Path(__file__).parent
POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
VARIADIC = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD
# The defaults that the upgrade notes say have changed: (name, argument, old default, new default).
CHANGED_DEFAULTS = [("COLDQOptimizer", "margin", 0.35, 0.5)]


def read(text):
    """The members that the text lists for each module or class, by its full name."""
    released, owners = {}, []
    for line in filter(str.strip, re.sub(r" *#.*", "", text).splitlines()):
        if not line.startswith(" "):
            owners = [re.sub(r"^\.", "torch_coldq.", owner) for owner in line.split(", ")]
            continue
        members = [line.strip()] if re.search("[(=]", line) else line.split()
        for owner in owners:
            released.setdefault(owner, []).extend(members)
    return released


RELEASED = read((HERE / "released_interface.txt").read_text("utf-8"))


def parse(member):
    """The signature in a line such as `f(x, *, y=1)`."""
    return inspect.signature(eval(f"lambda {member.partition('(')[2][:-1]}: None"))


def breaks(name, old, new):
    """Yield each way in which a call that suits the signature `old` would fail or differ now."""
    positions = [p.name for p in new.parameters.values() if p.kind in POSITIONAL]
    for position, was in enumerate(old.parameters.values()):
        now = new.parameters.get(was.name)
        if was.kind in VARIADIC:
            if was.kind not in [p.kind for p in new.parameters.values()]:
                yield f"{name} no longer takes {was}"
            elif was.kind == Parameter.VAR_POSITIONAL and len(positions) > position:
                yield f"{name} takes {positions[position]} in the place of {was}"
        elif now is None or now.kind in (Parameter.POSITIONAL_ONLY, *VARIADIC):
            yield f"{name} no longer takes {was.name} by name"
        elif was.kind in POSITIONAL and positions[position : position + 1] != [was.name]:
            yield f"{name} no longer takes {was.name} at position {position}"
        elif was.default is not Parameter.empty and now.default is Parameter.empty:
            yield f"{name} now requires {was.name}"
        elif was.default not in (Parameter.empty, ..., now.default):
            if (name, was.name, was.default, now.default) not in CHANGED_DEFAULTS:
                yield f"{name} had {was}, and now has the default {now.default!r}"
    for now in new.parameters.values():
        required = now.default is Parameter.empty and now.kind not in VARIADIC
        if required and now.name not in old.parameters:
            yield f"{name} now requires {now.name}"


def member_breaks(owner, member):
    """Yield each way in which a module or an instance no longer offers a released member."""
    name = re.match(r"\w+", member)[0]
    if inspect.ismodule(owner) and name not in owner.__all__:
        yield f"{name} is not in __all__"
    if not hasattr(owner, name):
        # A bare instance has its class's properties and fields, but no values for them.
        fields = getattr(owner, "__dataclass_fields__", ())
        if member != name or not (hasattr(type(owner), name) or name in fields):
            yield f"{name} is gone"
        return
    found = getattr(owner, name)
    if "(" in member:
        yield from breaks(name, parse(member), inspect.signature(found))
    elif "=" in member and found != eval(member.partition("=")[2]):
        yield f"{member} is now {found!r}"
    elif inspect.isroutine(found):
        yield f"{name} must now be called"


def weights():
    return [torch.zeros(2, requires_grad=True)]


@cache
def samples():
    """An instance of each class whose members may be set only when it is made."""
    from torch_coldq.integrations.lightning import ConstrainedCheckpoint

    model, limit = torch.nn.Linear(1, 1), coldq.Constraint(torch.zeros(()), upper=1)
    gate = coldq.Gate(partial(coldq.budgets.positive_rate, bound=0.5))
    optimizer = coldq.COLDQOptimizer(weights())
    made = [
        optimizer,
        optimizer.report(),
        coldq.Constraint(torch.zeros(1), upper=1, index=[0], count=1),
        coldq.COLDQExpertOptimizer(weights(), 10),
        coldq.baselines.RECOO(weights()),
        coldq.baselines.SinhaVaze(weights(), horizon=10, diameter=1, lipschitz=1),
        coldq.baselines.Yi2021(weights(), horizon=10),
        coldq.baselines.Yi2023(weights()),
        coldq.evaluate(model, [torch.zeros(1)], lambda batch: limit),
        gate,
        gate.report(),
        coldq.AutogradSolver(),
        coldq.CvxpyLayerSolver(),
        coldq.Ball(1),
        coldq.Box(0, 1),
        coldq.BestFeasible(model),
        ConstrainedCheckpoint(monitor="loss"),
    ]
    return {type(instance): instance for instance in made}


@pytest.mark.parametrize("path", RELEASED)
def test_released_members_are_still_there_and_take_the_same_arguments(path):
    owner = pkgutil.resolve_name(path)
    if inspect.isclass(owner):
        owner = samples()[owner] if owner in samples() else owner.__new__(owner)
    assert [found for member in RELEASED[path] for found in member_breaks(owner, member)] == []


def test_wrap_takes_the_released_options_and_gives_the_released_members():
    for constructor in RELEASED["torch_coldq.optimizer"]:
        options = {name: p.default for name, p in parse(constructor).parameters.items()}
        del options["params"], options["lr"], options["power"]
        wrapped = coldq.COLDQOptimizer.wrap(torch.optim.SGD(weights()), **options)
        members = RELEASED["torch_coldq.optimizer.COLDQOptimizer"]
        assert [found for member in members for found in member_breaks(wrapped, member)] == []


def test_no_public_signature_shows_a_private_argument():
    for path in RELEASED:
        module = pkgutil.resolve_name(path)
        for name in getattr(module, "__all__", ()):
            member = getattr(module, name)
            function = member.__init__ if inspect.isclass(member) else member
            if inspect.isfunction(function):
                assert not [n for n in inspect.signature(function).parameters if n[0] == "_"], name


def test_released_classes_keep_their_documented_bases():
    for base, classes in {
        Mapping: [coldq.report.Report, coldq.evaluation.Evaluation, coldq.gate.GateReport],
        torch.nn.Module: [coldq.Gate, coldq.DoublyBoundedQueue],
        torch.optim.Optimizer: [coldq.COLDQOptimizer, coldq.COLDQExpertOptimizer],
        Warning: [coldq.ConstraintWarning, coldq.SolverWarning],
    }.items():
        assert all(issubclass(released, base) for released in classes), base


def test_the_upgrade_notes_give_each_changed_default():
    notes = (HERE.parents[1] / "docs/upgrading.md").read_text("utf-8")
    for _, argument, old, _ in CHANGED_DEFAULTS:
        assert f"`{argument}`" in notes and str(old) in notes


@pytest.mark.parametrize(
    "now, complaint",
    [
        ("f(x, y=1, *rest, z=2, new=0, **options)", None),
        ("f(x=0, y=1, *rest, z=2, **options)", None),
        ("f(renamed, y=1, *rest, z=2, **options)", "x by name"),
        ("f(x, /, y=1, *rest, z=2, **options)", "x by name"),
        ("f(x, y=1, *rest, **options)", "z by name"),
        ("f(x, *rest, y=1, z=2, **options)", "y at position 1"),
        ("f(x, y=1, z=2, *rest, **options)", "z in the place of *rest"),
        ("f(x, y=1, *rest, z=2)", "no longer takes **options"),
        ("f(x, y, *rest, z=2, **options)", "requires y"),
        ("f(x, y=1, *rest, z=2, new, **options)", "requires new"),
        ("f(x, y=1, *rest, z=3, **options)", "had z=2"),
    ],
)
def test_the_comparison_finds_each_kind_of_break(now, complaint):
    found = "\n".join(breaks("f", parse("f(x, y=1, *rest, z=2, **options)"), parse(now)))
    assert complaint in found if complaint else not found
